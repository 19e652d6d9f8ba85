"""What a disparity's neighbours say about it.

On a plane, disparity is an affine function of the pixel. So a plane through the well-measured cells nearby
carries a wall or a road across its bare parts, where a mean of neighbours would turn it to face the camera.
"""

import functools
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from droid_slam.kernels.bundle_twin import MIN_DISPARITY
from droid_slam.kernels.smoothness import median_prior, neighbourhood_median

# Disparities below are relative to the keyframe's typical one, and weights are the adjustment's.
_MEDIAN_WEIGHT = 3e-5  # decides only where matches say next to nothing
_PLANE_WEIGHT = 1.5e-3
_KNOWN = 3e-3  # the information at which a cell counts half in a fit
_UNKNOWN_SHARE = 1e-5
_OUTLIER = 0.1  # a cell this far off the plane counts half
_FLAT = 0.04  # where the cells scatter by more than this about their plane, it loses its say
_NEAR, _FAR = 2.5, 10.0  # cells, over which a neighbour's weight falls by e
_FAR_SHARE = 0.02  # gives a slope across a lone line
_SLOPE_DAMPING = 0.1  # cells squared
_MAX_EXTRAPOLATION = 3.0  # as a factor on the neighbours' mean
_SPACING = 2  # cells between the fits
_FRAMES_AT_ONCE = 32


class Prior(NamedTuple):
    disps: Tensor  # (N, H, W)
    weight: Tensor  # (N, H, W), of the squared difference from them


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


def _fit(disps: Tensor, weights: Tensor) -> Tensor:
    """(2, N, H, W): at each cell, the plane through its neighbours, and their variance about it."""
    total, *sums = _moments(weights, 2) + _moments(weights * disps, 1) + _moments(weights * disps**2, 0)
    x, y, xx, xy, yy, mean, along_x, along_y, square = torch.stack(sums) / total
    xx, yy, xy = xx - x * x + _SLOPE_DAMPING, yy - y * y + _SLOPE_DAMPING, xy - x * y
    along_x, along_y, determinant = along_x - mean * x, along_y - mean * y, xx * yy - xy * xy
    by_x, by_y = (yy * along_x - xy * along_y) / determinant, (xx * along_y - xy * along_x) / determinant
    plane = (mean - x * by_x - y * by_y).clamp(mean / _MAX_EXTRAPOLATION, mean * _MAX_EXTRAPOLATION)
    fits = torch.stack([plane, (square - mean * mean - by_x * along_x - by_y * along_y).clamp(min=0)])
    return functional.interpolate(fits, disps.shape[1:], mode="bilinear", align_corners=True)


def _relative_prior(disps: Tensor, information: Tensor) -> Tensor:
    plane = median = neighbourhood_median(disps)
    say = known = information / (information + _KNOWN) + _UNKNOWN_SHARE
    for _ in range(2):
        say = say / (1 + ((disps - plane) / _OUTLIER) ** 2)
        plane, variance = _fit(disps, say)
    # A cell that was measured off the plane belongs to something else.
    scatter = variance + known * (disps - plane) ** 2
    weight = _MEDIAN_WEIGHT + (_PLANE_WEIGHT / (1 + scatter / _FLAT**2) ** 2).nan_to_num_()
    return torch.stack([plane.nan_to_num().lerp_(median, _MEDIAN_WEIGHT / weight), weight])


def from_median(disps: Tensor, trust: Tensor, rows: Tensor) -> Prior:
    """Draws some `rows` of (N, H, W) disparities gently to the local median, as far as they are trusted."""
    return Prior(*median_prior(disps, trust, rows, _MEDIAN_WEIGHT))


def from_planes(disps: Tensor, information: Tensor, typical: Tensor) -> Prior:
    """Draws (N, H, W) disparities firmly to the local plane, and at depth edges gently to the local median.

    `information` is what the matches told of each, and `typical` is each keyframe's (N,) typical disparity.
    """
    unit = typical[:, None, None]
    batches = zip(
        (disps / unit).split(_FRAMES_AT_ONCE), (information * unit**2).split(_FRAMES_AT_ONCE), strict=True
    )
    prior, weight = torch.cat([_relative_prior(*batch) for batch in batches], 1)
    return Prior((prior * unit).clamp_(min=MIN_DISPARITY), weight / unit**2)
