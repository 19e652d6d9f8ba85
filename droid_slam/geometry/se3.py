"""Rigid motions in lietorch's memory layout, differentiable and broadcasting.

A pose is (..., 7): tx ty tz qx qy qz qw. A twist is (..., 6): translation, then rotation in radians.
"""

import roma
import torch
from torch import Tensor

# Below this squared angle the closed forms lose their digits, and their series take over.
_SERIES_ANGLE_SQUARED = 1e-2


def identity(
    *shape: int, device: torch.device | str | None = None, dtype: torch.dtype = torch.float32
) -> Tensor:
    """(*shape, 7) poses that move nothing."""
    return torch.eye(7, device=device, dtype=dtype)[6].repeat(*shape, 1)


def _cross(a: Tensor, b: Tensor) -> Tensor:
    return torch.linalg.cross(*torch.broadcast_tensors(a, b))


def _rotate(quaternion: Tensor, vector: Tensor) -> Tensor:
    axis, real = quaternion[..., :3], quaternion[..., 3:]
    twice = 2 * _cross(axis, vector)
    return vector + real * twice + _cross(axis, twice)


def act(pose: Tensor, points: Tensor) -> Tensor:
    """Move (..., 3) points by (..., 7) poses."""
    return _rotate(pose[..., 3:], points) + pose[..., :3]


def compose(second: Tensor, first: Tensor) -> Tensor:
    """The pose that applies `first`, then `second`."""
    second, first = torch.broadcast_tensors(second, first)
    quaternion = roma.quat_normalize(roma.quat_product(second[..., 3:], first[..., 3:]))
    return torch.cat([act(second, first[..., :3]), quaternion], -1)


def inverse(pose: Tensor) -> Tensor:
    quaternion = roma.quat_conjugation(pose[..., 3:])
    return torch.cat([-_rotate(quaternion, pose[..., :3]), quaternion], -1)


def relative(source: Tensor, target: Tensor) -> Tensor:
    """Source-camera-to-target-camera, from two world-to-camera poses."""
    return compose(target, inverse(source))


def _safe_angle(rotation: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    squared = rotation.square().sum(-1, keepdim=True)
    small = squared < _SERIES_ANGLE_SQUARED
    return squared, small, torch.where(small, 1.0, squared).sqrt()


def exp(twist: Tensor) -> Tensor:
    velocity, rotation = twist[..., :3], twist[..., 3:]
    squared, small, angle = _safe_angle(rotation)
    first = torch.where(small, 1 / 2 - squared / 24 + squared**2 / 720, (1 - angle.cos()) / angle**2)
    second = torch.where(small, 1 / 6 - squared / 120 + squared**2 / 5040, (angle - angle.sin()) / angle**3)
    swept = _cross(rotation, velocity)
    translation = velocity + first * swept + second * _cross(rotation, swept)
    return torch.cat([translation, roma.rotvec_to_unitquat(rotation)], -1)


def log(pose: Tensor) -> Tensor:
    translation, rotation = pose[..., :3], roma.unitquat_to_rotvec(pose[..., 3:])
    squared, small, angle = _safe_angle(rotation)
    closed_form = (1 - angle / 2 / (angle / 2).tan()) / angle**2
    second = torch.where(small, 1 / 12 + squared / 720 + squared**2 / 30240, closed_form)
    swept = _cross(rotation, translation)
    return torch.cat([translation - swept / 2 + second * _cross(rotation, swept), rotation], -1)


def retract(pose: Tensor, twist: Tensor) -> Tensor:
    """Apply a twist from the left."""
    return compose(exp(twist), pose)


def interpolate(start: Tensor, end: Tensor, fraction: Tensor | float) -> Tensor:
    """Move along the screw from `start` (fraction 0) to `end` (fraction 1), or beyond."""
    return retract(start, fraction * log(relative(start, end)))


def scaled(pose: Tensor, factor: Tensor | float) -> Tensor:
    """The same pose in a world whose lengths are `factor` times as large."""
    return torch.cat([pose[..., :3] * factor, pose[..., 3:]], -1)


def rotation_matrix(pose: Tensor) -> Tensor:
    """(..., 3, 3)."""
    return roma.unitquat_to_rotmat(pose[..., 3:])


def to_matrix(pose: Tensor) -> Tensor:
    """(..., 4, 4) homogeneous matrices."""
    top = torch.cat([rotation_matrix(pose), pose[..., :3, None]], -1)
    bottom = torch.eye(4, device=pose.device, dtype=pose.dtype)[3].expand(*pose.shape[:-1], 1, 4)
    return torch.cat([top, bottom], -2)


def from_matrix(matrix: Tensor) -> Tensor:
    """Poses from (..., 3 or 4, 4) matrices."""
    return torch.cat([matrix[..., :3, 3], roma.rotmat_to_unitquat(matrix[..., :3, :3])], -1)


def adjoint(pose: Tensor) -> Tensor:
    """(..., 6, 6) matrices A for which pose * exp(twist) = exp(A twist) * pose."""
    rotation = rotation_matrix(pose)
    coupling = _cross(pose[..., None, :3], rotation.mT).mT
    top = torch.cat([rotation, coupling], -1)
    return torch.cat([top, torch.cat([torch.zeros_like(rotation), rotation], -1)], -2)
