"""Bilinear resampling of 8-bit images, which arrive on the host."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from droid_slam.kernels import probes
from droid_slam.kernels.dispatch import Kernel
from droid_slam.kernels.native import Backend


def resample(image: np.ndarray, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """An (h, w) or (h, w, 3) uint8 image at the (H, W) float32 pixels `x` and `y`, repeating its border."""
    image = np.require(image, requirements=("C", "W"))  # as PyTorch wants it
    pixels = torch.from_numpy(image.reshape(*image.shape[:2], -1))
    picture = RESAMPLE.on(pixels)(pixels, torch.from_numpy(x), torch.from_numpy(y))
    return picture.numpy().reshape(*x.shape, *image.shape[2:])


def _twin(image: Tensor, x: Tensor, y: Tensor) -> Tensor:
    unit = torch.stack([2 * x / (image.shape[1] - 1) - 1, 2 * y / (image.shape[0] - 1) - 1], -1)
    planes = image.permute(2, 0, 1)[None].float()
    picture = functional.grid_sample(planes, unit.nan_to_num(-1).clamp(-1, 1)[None], align_corners=True)
    return picture[0].permute(1, 2, 0).add(0.5).byte().contiguous()


def _native(backend: Backend, image: Tensor, x: Tensor, y: Tensor) -> Tensor:
    picture = backend.empty(*x.shape, image.shape[2], dtype=torch.uint8)
    backend.call("resample", image, x, y, picture)
    return picture


def _probe(run: Callable[..., Tensor], device: torch.device) -> list[Tensor]:
    image = (256 * probes.uniform(probes.HEIGHT, probes.WIDTH, 3)).to(device, torch.uint8)
    x, y = probes.coords(1, device)[0].unbind(-1)
    # Means, because rounding may tip a single pixel to the next level.
    return [run(image[..., :channels], x, y).float().mean(1) for channels in (1, 3)]


RESAMPLE = Kernel("resample", _native, _twin, _probe, cpu_only=True)
