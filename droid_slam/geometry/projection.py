"""Dense reprojection between frames, and its Jacobians.

Throughout, with any leading batch dimensions: `poses` (..., N, 7) are world-to-camera; `disps`
(..., N, H, W) are inverse depths; `intrinsics` (..., 4) are fx fy cx cy in the units of that grid;
edge e goes from frame `ii[e]` to frame `jj[e]`. An edge from a frame to itself goes to its right
camera, `baseline` along x.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from droid_slam.geometry import se3

CELL = 8
"""Pixels per side of a grid cell. Cell (u, v) sits at pixel (8u, 8v)."""

MIN_DIVISOR = 0.1
"""A point whose Z is smaller is projected as if it were 1."""

MIN_VALID_Z = 0.2
"""A point counts as in front of the target camera when its Z, with the source's as 1, is larger."""


class Linearisation(NamedTuple):
    """Reprojected coordinates and their derivatives. Twists multiply poses from the left."""

    coords: Tensor  # (..., E, H, W, 2)
    z: Tensor  # (..., E, H, W), depth in the target over depth in the source
    by_source: Tensor  # (..., E, H, W, 2, 6)
    by_target: Tensor  # (..., E, H, W, 2, 6)
    by_disparity: Tensor  # (..., E, H, W, 2)


def pixel_grid(
    height: int, width: int, device: torch.device | str | None = None, dtype: torch.dtype = torch.float32
) -> Tensor:
    """(H, W, 2) coordinates, x first."""
    x, y = (torch.arange(size, device=device, dtype=dtype) for size in (width, height))
    return torch.stack(torch.meshgrid(x, y, indexing="xy"), -1)


def rays(intrinsics: Tensor, height: int, width: int) -> Tensor:
    """(..., H, W, 3) viewing directions with Z = 1."""
    grid = pixel_grid(height, width, intrinsics.device, intrinsics.dtype)
    xy = (grid - intrinsics[..., None, None, 2:]) / intrinsics[..., None, None, :2]
    return torch.cat([xy, torch.ones_like(xy[..., :1])], -1)


def edge_poses(poses: Tensor, ii: Tensor, jj: Tensor, baseline: float = 0.0) -> Tensor:
    """(..., E, 7) source-to-target poses."""
    left_to_right = poses.new_tensor([-baseline, 0, 0, 0, 0, 0, 1])
    return torch.where((ii == jj)[:, None], left_to_right, se3.relative(poses[..., ii, :], poses[..., jj, :]))


def transform(motions: Tensor, disps: Tensor, intrinsics: Tensor) -> Tensor:
    """Move (..., E, H, W) source maps by (..., E, 7) source-to-target poses.

    Returns (..., E, H, W, 3) points in the target camera, each divided by its source depth.
    """
    directions = rays(intrinsics, *disps.shape[-2:]).flatten(-3, -2)[..., None, :, :]
    rotated = (directions @ se3.rotation_matrix(motions).mT).unflatten(-2, disps.shape[-2:])
    return rotated + disps[..., None] * motions[..., None, None, :3]


def _divisor(points: Tensor) -> Tensor:
    return torch.where(points[..., 2:] < MIN_DIVISOR, 1.0, points[..., 2:])


def project(points: Tensor, intrinsics: Tensor) -> Tensor:
    """(..., E, H, W, 2) coordinates of (..., E, H, W, 3) points."""
    intrinsics = intrinsics[..., None, None, None, :]
    return points[..., :2] / _divisor(points) * intrinsics[..., :2] + intrinsics[..., 2:]


def reproject(
    poses: Tensor, disps: Tensor, intrinsics: Tensor, ii: Tensor, jj: Tensor, baseline: float = 0.0
) -> tuple[Tensor, Tensor]:
    """Where each source cell lands (..., E, H, W, 2), and whether in front of the camera (..., E, H, W)."""
    points = transform(edge_poses(poses, ii, jj, baseline), disps[..., ii, :, :], intrinsics)
    return project(points, intrinsics), points[..., 2] > MIN_VALID_Z


def linearise(
    poses: Tensor, disps: Tensor, intrinsics: Tensor, ii: Tensor, jj: Tensor, baseline: float = 0.0
) -> Linearisation:
    """`reproject` with derivatives. Those of a stereo edge with respect to poses are zero."""
    motions = edge_poses(poses, ii, jj, baseline)
    source_disps = disps[..., ii, :, :]
    points = transform(motions, source_disps, intrinsics)
    divisor = _divisor(points)
    xy = points[..., :2] / divisor
    focal = intrinsics[..., None, None, None, :2]

    x, y = xy.unbind(-1)
    disparity, zero, product = source_disps / divisor[..., 0], torch.zeros_like(x), x * y
    row_x = [disparity, zero, -disparity * x, -product, 1 + x * x, -y]
    row_y = [zero, disparity, -disparity * y, -1 - y * y, product, x]
    moving_focal = focal * (ii != jj)[:, None, None, None]
    by_target = torch.stack(row_x + row_y, -1).unflatten(-1, (2, 6)) * moving_focal[..., None]
    by_source = (by_target.flatten(-4, -2) @ -se3.adjoint(motions)).view_as(by_target)

    translation = motions[..., None, None, :3]
    by_disparity = focal * (translation[..., :2] - xy * translation[..., 2:]) / divisor
    return Linearisation(project(points, intrinsics), points[..., 2], by_source, by_target, by_disparity)
