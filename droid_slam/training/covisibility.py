"""How far apart frames are, as mean optical flow."""

import torch
from torch import Tensor

from droid_slam.geometry.projection import pixel_grid, reproject

_MIN_OVERLAP = 0.5


@torch.no_grad()
def flow_distances(poses: Tensor, disps: Tensor, intrinsics: Tensor) -> Tensor:
    """(N, N) mean flow over both directions, in units of the grid; infinite under half an overlap.

    poses: (N, 7) world-to-camera. disps: (N, H, W). intrinsics: (4,) in units of that grid.
    """
    height, width = disps.shape[1:]
    grid = pixel_grid(height, width, disps.device)
    limits = grid.new_tensor([width, height]) - 0.5
    frames = torch.arange(len(poses), device=disps.device)
    rows = []
    for frame in frames:
        coords, in_front = reproject(poses, disps, intrinsics, frame.expand_as(frames), frames)
        overlap = (in_front & ((coords >= -0.5) & (coords < limits)).all(-1)).float().mean((1, 2))
        flow = ((coords - grid).norm(dim=-1) * in_front).sum((1, 2)) / in_front.sum((1, 2))
        rows.append(flow.where(overlap >= _MIN_OVERLAP, torch.inf))
    distances = torch.stack(rows)
    return (distances + distances.T) / 2
