"""Tiny inputs, the same on every device, for the kernels' self-checks."""

import torch
from torch import Tensor

from droid_slam.geometry import se3

FRAMES, HEIGHT, WIDTH = 4, 17, 19  # more cells than a GPU block has threads, and no multiple of a warp
BASELINE = 0.1


def uniform(*shape: int) -> Tensor:
    """Values in [0, 1) on the CPU, drawn without touching the global generator."""
    return torch.rand(shape, generator=torch.Generator().manual_seed(0), dtype=torch.float32, device="cpu")


def scene(device: torch.device) -> tuple[Tensor, Tensor, Tensor]:
    """Poses, disparities and intrinsics."""
    poses = se3.exp(0.1 * uniform(FRAMES, 6))
    intrinsics = poses.new_tensor([20.0, 21.0, WIDTH / 2, HEIGHT / 2])
    return poses.to(device), (0.5 + uniform(FRAMES, HEIGHT, WIDTH)).to(device), intrinsics.to(device)


def edges(device: torch.device) -> tuple[Tensor, Tensor]:
    """Sources and targets, in no order, a stereo edge among them."""
    ii, jj = torch.tensor([[1, 0, 2, 1, 3, 2, 1], [0, 1, 1, 2, 1, 3, 1]], device=device)
    return ii, jj


def coords(count: int, device: torch.device) -> Tensor:
    """(count, HEIGHT, WIDTH, 2) positions in and around the grid."""
    return (WIDTH * (2 * uniform(count, HEIGHT, WIDTH, 2) - 0.5)).to(device)
