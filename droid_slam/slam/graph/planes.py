"""What a disparity's neighbours say about it.

On a plane, disparity is an affine function of the pixel. So a plane through the well-measured cells nearby
carries a wall or a road across its bare parts, where a mean of neighbours would turn it to face the camera.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from droid_slam.kernels.bundle_twin import MIN_DISPARITY
from droid_slam.kernels.planes import fit_planes
from droid_slam.kernels.smoothness import median_prior, neighbourhood_median

# Disparities below are relative to the keyframe's typical one, and weights are the adjustment's.
_MEDIAN_WEIGHT = 3e-5  # decides only where matches say next to nothing
_PLANE_WEIGHT = 1.5e-3
_KNOWN = 3e-3  # the information at which a cell counts half in a fit
_UNKNOWN_SHARE = 1e-5
_OUTLIER = 0.1  # a cell this far off the plane counts half
_FLAT = 0.04  # where the cells scatter by more than this about their plane, it loses its say
_FRAMES_AT_ONCE = 32


class Prior(NamedTuple):
    disps: Tensor  # (N, H, W)
    weight: Tensor  # (N, H, W), of the squared difference from them


def _relative_prior(disps: Tensor, information: Tensor) -> Tensor:
    plane = median = neighbourhood_median(disps)
    say = known = information / (information + _KNOWN) + _UNKNOWN_SHARE
    for _ in range(2):
        say = say / (1 + ((disps - plane) / _OUTLIER) ** 2)
        plane, variance = fit_planes(disps, say)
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
