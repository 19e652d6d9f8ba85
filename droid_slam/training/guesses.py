"""Wrong geometry of the kind that a tracker starts a new edge from."""

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor
from torch.nn import functional

from droid_slam.geometry import se3
from droid_slam.training.clips import Clips


def guess_geometry(rng: Generator, clips: Clips, least: float, most: float) -> tuple[Tensor, Tensor]:
    """(B, N, 7) poses, off by `least` to `most` cells of flow, and rough (B, N, H/8, W/8) disparities."""
    truth = clips.cell_disps
    batch, frames, height, width = truth.shape

    def tensor(values: np.ndarray) -> Tensor:
        return torch.from_numpy(values).to(truth)

    cells = np.exp(rng.uniform(np.log(least), np.log(most), (batch, frames, 1)))
    twists = tensor(cells * rng.normal(0, 0.5, (batch, frames, 6))) / clips.cell_intrinsics[:, None, :1]

    flatness = tensor(np.minimum(rng.uniform(0, 1.5, cells.shape) * np.sqrt(cells), 1))[..., None]
    bumps = functional.interpolate(
        tensor(rng.normal(0, 0.15, (batch, frames, 4, 5))), (height, width), mode="bilinear"
    )
    speckle = tensor(rng.laplace(0, 1, truth.shape) * rng.uniform(0, 0.05, (batch, frames, 1, 1)))
    disps = truth.lerp(truth.mean((2, 3), keepdim=True) * bumps.exp(), flatness) * speckle.exp()
    return se3.retract(clips.poses, twists), disps
