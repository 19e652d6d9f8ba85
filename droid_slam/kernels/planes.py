"""Weighted planes through the disparities around each cell."""

import functools
from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn import functional

from droid_slam.kernels import probes
from droid_slam.kernels.dispatch import Kernel
from droid_slam.kernels.native import Backend

_NEAR, _FAR = 2.5, 10.0  # cells, over which a neighbour's weight falls by e
_FAR_SHARE = 0.02  # gives a slope across a lone line
_SLOPE_DAMPING = 0.1  # cells squared
_MAX_EXTRAPOLATION = 3.0  # as a factor on the neighbours' mean
_SPACING = 2  # cells between the fits


def fit_planes(disps: Tensor, weights: Tensor) -> Tensor:
    """(2, N, H, W) from two (N, H, W): the plane through each cell's neighbours, and their variance."""
    fits = FIT_PLANES.on(disps)(disps, weights)
    return functional.interpolate(fits, disps.shape[1:], mode="bilinear", align_corners=True)


@functools.lru_cache(maxsize=16)
def _windows(cells: int, device: torch.device) -> Tensor:
    """(3, 2, fits, cells): the near and far weights around each fit, times 1, the offset and its square."""
    centres = torch.linspace(0, cells - 1, cells // _SPACING + 1, device=device)
    offsets = torch.arange(cells, device=device) - centres[:, None]
    near, far = ((-offsets.abs() / reach).exp() / reach for reach in (_NEAR, _FAR))
    window = torch.stack([near, _FAR_SHARE**0.5 * far])
    return torch.stack([window, window * offsets, window * offsets**2])


def _moments(maps: Tensor, degree: int) -> list[Tensor]:
    """Windowed sums of (N, H, W) maps, times 1; x, y; xx, xy, yy, up to this degree."""
    down, across = (_windows(cells, maps.device) for cells in maps.shape[1:])
    down = down.transpose(1, 2).flatten(2)
    rows = [(maps @ across[power].flatten(0, 1).T) for power in range(degree + 1)]
    rows = [torch.cat(each.chunk(2, -1), 1) for each in rows]
    return [down[power] @ rows[total - power] for total in range(degree + 1) for power in range(total + 1)]


def _twin(disps: Tensor, weights: Tensor) -> Tensor:
    total, *sums = _moments(weights, 2) + _moments(weights * disps, 1) + _moments(weights * disps**2, 0)
    x, y, xx, xy, yy, mean, along_x, along_y, square = torch.stack(sums) / total
    xx, yy, xy = xx - x * x + _SLOPE_DAMPING, yy - y * y + _SLOPE_DAMPING, xy - x * y
    along_x, along_y, determinant = along_x - mean * x, along_y - mean * y, xx * yy - xy * xy
    by_x, by_y = (yy * along_x - xy * along_y) / determinant, (xx * along_y - xy * along_x) / determinant
    plane = (mean - x * by_x - y * by_y).clamp(mean / _MAX_EXTRAPOLATION, mean * _MAX_EXTRAPOLATION)
    return torch.stack([plane, (square - mean * mean - by_x * along_x - by_y * along_y).clamp(min=0)])


def _native(backend: Backend, disps: Tensor, weights: Tensor) -> Tensor:
    down, across = (_windows(cells, disps.device) for cells in disps.shape[1:])
    fits = backend.empty(2, len(disps), down.shape[2], across.shape[2])
    backend.call("fit_planes", disps, weights, down, across, _SLOPE_DAMPING, _MAX_EXTRAPOLATION, fits)
    return fits


def _probe(run: Callable[..., Tensor], device: torch.device) -> list[Tensor]:
    disps = probes.scene(device)[1]
    return [run(disps, disps.flip(0) ** 4)]


FIT_PLANES = Kernel("fit_planes", _native, _twin, _probe, cpu_only=True)
