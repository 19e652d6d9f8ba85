"""Reprojection, frame distance and the multi-view depth filter.

Throughout: `poses` (N, 7) are world-to-camera; `disps` (N, H, W) are inverse depths; `intrinsics`
(4,) are fx fy cx cy in the units of that grid. None of these functions is differentiable.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from droid_slam.geometry import projection, se3
from droid_slam.kernels import probes
from droid_slam.kernels.dispatch import Kernel
from droid_slam.kernels.native import Backend

MIN_TRACKED_Z = 0.25
"""Tracking leaves out points that are nearer to the target camera, with the source's Z as 1."""

MIN_VISIBLE_SHARE = 0.75
FAR_APART = 1000.0

_TWIN_BATCH_CELLS = 1 << 20


def reproject(
    poses: Tensor, disps: Tensor, intrinsics: Tensor, ii: Tensor, jj: Tensor, baseline: float = 0.0
) -> tuple[Tensor, Tensor]:
    """Where the cells of frames ii land in frames jj (E, H, W, 2), and whether in front (E, H, W).

    An edge with ii == jj goes to the right camera, `baseline` along x.
    """
    return REPROJECT.on(disps)(poses, disps, intrinsics, ii, jj, baseline)


def frame_distance(
    poses: Tensor, disps: Tensor, intrinsics: Tensor, ii: Tensor, jj: Tensor, beta: float
) -> Tensor:
    """(E,) mean flow from ii to jj in cells: beta times the whole, plus 1 - beta times the translation's.

    FAR_APART where over a quarter of the cells end up behind the target camera.
    """
    return FRAME_DISTANCE.on(disps)(poses, disps, intrinsics, ii, jj, beta)


def depth_filter(
    poses: Tensor, disps: Tensor, intrinsics: Tensor, frames: Tensor, neighbours: Tensor, tolerance: float
) -> Tensor:
    """(K, H, W) int32: how many of its `neighbours` (K, M; -1 for none) confirm each cell of `frames` (K,).

    A neighbour confirms a point if one of the four cells around its image has a depth that differs
    from the point's by less than `tolerance` times the point's.
    """
    return DEPTH_FILTER.on(disps)(poses, disps, intrinsics, frames, neighbours, tolerance)


def _batch_size(disps: Tensor) -> int:
    return max(1, _TWIN_BATCH_CELLS // max(1, disps.shape[1] * disps.shape[2]))


@torch.no_grad()
def _frame_distance_twin(
    poses: Tensor, disps: Tensor, intrinsics: Tensor, ii: Tensor, jj: Tensor, beta: float
) -> Tensor:
    height, width = disps.shape[1:]
    grid = projection.pixel_grid(height, width, disps.device, disps.dtype)
    distances = []
    for sources, targets in zip(ii.split(_batch_size(disps)), jj.split(_batch_size(disps)), strict=True):
        motions = projection.edge_poses(poses, sources, targets)
        shifts = se3.identity(len(motions), device=poses.device, dtype=poses.dtype)
        shifts[:, :3] = motions[:, :3]
        points = projection.transform(torch.stack([motions, shifts]), disps[sources], intrinsics)
        visible = points[..., 2] > MIN_TRACKED_Z
        lengths = (projection.project(points, intrinsics) - grid).norm(dim=-1).where(visible, 0)
        flow, weight = (
            beta * whole + (1 - beta) * shifted
            for whole, shifted in (lengths.sum((2, 3)), visible.sum((2, 3)))
        )
        distances.append((flow / weight).where(weight >= MIN_VISIBLE_SHARE * height * width, FAR_APART))
    return torch.cat(distances)


@torch.no_grad()
def _depth_filter_twin(
    poses: Tensor, disps: Tensor, intrinsics: Tensor, frames: Tensor, neighbours: Tensor, tolerance: float
) -> Tensor:
    height, width = disps.shape[1:]
    counts = disps.new_zeros(len(frames), height, width, dtype=torch.int32)
    batches = (tensor.split(_batch_size(disps)) for tensor in (frames, neighbours, counts))
    for sources, witnesses, votes in zip(*batches, strict=True):
        own = disps[sources]
        for targets in witnesses.unbind(1):
            points = projection.transform(projection.edge_poses(poses, sources, targets), own, intrinsics)
            corner = projection.project(points, intrinsics).nan_to_num(-2).clamp(-2, height + width).floor()
            left, top = corner.long().unbind(-1)
            z, agrees = points[..., 2], torch.zeros_like(own, dtype=torch.bool)
            for x, y in ((left, top), (left + 1, top), (left, top + 1), (left + 1, top + 1)):
                seen = disps[targets[:, None, None], y.clamp(0, height - 1), x.clamp(0, width - 1)] * z
                inside = (x >= 0) & (x < width) & (y >= 0) & (y < height)
                agrees |= inside & ((seen - own).abs() < tolerance * seen)
            votes += agrees & (z > projection.MIN_VALID_Z) & (own > 0) & (targets >= 0)[:, None, None]
    return counts


def _reproject_native(
    backend: Backend,
    poses: Tensor,
    disps: Tensor,
    intrinsics: Tensor,
    ii: Tensor,
    jj: Tensor,
    baseline: float,
) -> tuple[Tensor, Tensor]:
    shape = (len(ii), *disps.shape[1:])
    coords, valid = backend.empty(*shape, 2), backend.empty(*shape, dtype=torch.bool)
    backend.call("reproject", poses, disps, intrinsics, ii, jj, baseline, coords, valid)
    return coords, valid


def _frame_distance_native(
    backend: Backend, poses: Tensor, disps: Tensor, intrinsics: Tensor, ii: Tensor, jj: Tensor, beta: float
) -> Tensor:
    distances = backend.empty(len(ii))
    backend.call("frame_distance", poses, disps, intrinsics, ii, jj, beta, distances)
    return distances


def _depth_filter_native(
    backend: Backend,
    poses: Tensor,
    disps: Tensor,
    intrinsics: Tensor,
    frames: Tensor,
    neighbours: Tensor,
    tolerance: float,
) -> Tensor:
    counts = backend.empty(len(frames), *disps.shape[1:], dtype=torch.int32)
    backend.call("depth_filter", poses, disps, intrinsics, frames, neighbours, tolerance, counts)
    return counts


def _probe_reproject(run: Callable[..., tuple[Tensor, Tensor]], device: torch.device) -> tuple[Tensor, ...]:
    return run(*probes.scene(device), *probes.edges(device), probes.BASELINE)


def _probe_frame_distance(run: Callable[..., Tensor], device: torch.device) -> list[Tensor]:
    return [run(*probes.scene(device), *probes.edges(device), 0.3)]


def _probe_depth_filter(run: Callable[..., Tensor], device: torch.device) -> list[Tensor]:
    frames = torch.tensor([2, 0], device=device)
    neighbours = torch.tensor([[0, 1, 3], [1, -1, 2]], device=device)
    # Means, because rounding may tip a single cell over the tolerance.
    return [run(*probes.scene(device), frames, neighbours, 0.1).float().mean((1, 2))]


REPROJECT = Kernel("reproject", _reproject_native, torch.no_grad()(projection.reproject), _probe_reproject)
FRAME_DISTANCE = Kernel("frame_distance", _frame_distance_native, _frame_distance_twin, _probe_frame_distance)
DEPTH_FILTER = Kernel("depth_filter", _depth_filter_native, _depth_filter_twin, _probe_depth_filter)
