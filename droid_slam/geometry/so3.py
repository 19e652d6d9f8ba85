"""Rotations as unit quaternions (..., 4), qx qy qz qw, differentiable and broadcasting.

The tests check them against roma. Importing it here would load PyTorch's compiler, two seconds on every run.
"""

import functools

import torch
from torch import Tensor

# Below this squared angle the closed forms lose their digits, and their series take over.
_SERIES_ANGLE_SQUARED = 1e-2


def cross(a: Tensor, b: Tensor) -> Tensor:
    return torch.linalg.cross(*((a, b) if a.ndim == b.ndim else torch.broadcast_tensors(a, b)))


def rotate(quaternion: Tensor, vector: Tensor) -> Tensor:
    axis, real = quaternion.split((3, 1), -1)
    swept = cross(axis, vector)
    return vector.add(cross(axis, swept).addcmul(real, swept), alpha=2)


@functools.cache
def _product_table(device: torch.device, dtype: torch.dtype) -> Tensor:
    """(16, 4): the products of i, j, k and 1 with each other."""
    with torch.inference_mode(False):
        units = torch.eye(4, device=device, dtype=dtype)
        (u, s), (v, t) = units[:, None].split((3, 1), -1), units[None].split((3, 1), -1)
        return torch.cat([s * v + t * u + cross(u, v), s * t - (u * v).sum(-1, keepdim=True)], -1).flatten(
            0, 1
        )


def _unit(quaternion: Tensor) -> Tensor:
    return quaternion / torch.linalg.vector_norm(quaternion, dim=-1, keepdim=True)


def product(second: Tensor, first: Tensor) -> Tensor:
    """The rotation that applies `first`, then `second`."""
    pairs = (second.unsqueeze(-1) * first.unsqueeze(-2)).flatten(-2)
    # Not a matrix product, which mixed precision would round.
    return _unit((pairs.unsqueeze(-1) * _product_table(pairs.device, pairs.dtype)).sum(-2))


def angle_of(rotation: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Of (..., 3) vectors: the squared length, whether a series is needed, and elsewhere the length."""
    squared = rotation.square().sum(-1, keepdim=True)
    small = squared < _SERIES_ANGLE_SQUARED
    return squared, small, torch.where(small, 1.0, squared).sqrt()


def exp(rotation: Tensor) -> Tensor:
    """From (..., 3) rotation vectors in radians."""
    squared, small, angle = angle_of(rotation)
    sine_ratio = torch.where(small, 1 / 2 - squared / 48 + squared**2 / 3840, (angle / 2).sin() / angle)
    cosine = torch.where(small, 1 - squared / 8 + squared**2 / 384, (angle / 2).cos())
    return torch.cat([sine_ratio * rotation, cosine], -1)


def log(quaternion: Tensor) -> Tensor:
    """The shortest (..., 3) rotation vectors."""
    axis, real = torch.where(quaternion[..., 3:] < 0, -quaternion, quaternion).split((3, 1), -1)
    squared, small, sine = angle_of(axis)
    arcsine_ratio = 1 + squared * (1 / 6 + squared * (3 / 40 + squared * 5 / 112))
    return 2 * axis * torch.where(small, arcsine_ratio, sine.atan2(real) / sine)


def to_matrix(quaternion: Tensor) -> Tensor:
    """(..., 3, 3)."""
    return rotate(quaternion.unsqueeze(-2), torch.eye(3, device=quaternion.device, dtype=quaternion.dtype)).mT


def from_matrix(matrix: Tensor) -> Tensor:
    """From (..., 3, 3). The matrix gives 4 q q', whose row with the largest diagonal loses no digits."""
    trace = matrix.diagonal(dim1=-2, dim2=-1).sum(-1)[..., None, None]
    axes = matrix + matrix.mT + (1 - trace) * torch.eye(3, device=matrix.device, dtype=matrix.dtype)
    mixed = (matrix - matrix.mT)[..., (2, 0, 1), (1, 2, 0)].unsqueeze(-1)
    outer = torch.cat([torch.cat([axes, mixed], -1), torch.cat([mixed.mT, 1 + trace], -1)], -2)
    largest = outer.diagonal(dim1=-2, dim2=-1).argmax(-1)[..., None, None]
    return _unit(outer.take_along_dim(largest, -2).squeeze(-2))
