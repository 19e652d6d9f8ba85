"""How well a geometry explains the images, by fresh patches that the adjustment has not been fitted to."""

from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import torch
from torch import Tensor

from droid_slam.kernels.matches import at_cells
from droid_slam.kernels.refine import align_patches
from droid_slam.slam.graph import proximity
from droid_slam.slam.graph.adjustment import reproject
from droid_slam.slam.graph.edge import Edge, stacked
from droid_slam.slam.graph.keyframes import KeyframeMap

_FLOW = 5.0  # cells between a keyframe and those that it is held against, however densely they lie
_MAX_APART = 5  # keyframes
_DENSITY, _SIGMA, _STRIDE = 8, 3.0, 2
_TOLERANCE = 0.08  # cells
_FOUND_SIMILARITY = 0.8
_BETA = 0.7
_MIDDLE_WEIGHT = 0.3  # against 1.3 at the middle of a side


class Fit(NamedTuple):
    """(K,) for each keyframe.

    The first three are shares of its unmasked cells; those near the border count more.
    """

    textured: np.ndarray  # can be checked in a keyframe before or after it
    explained: np.ndarray  # are found there where the geometry puts them
    linked: np.ndarray  # are found both before and after, and so carry the scale along
    textured_extent: np.ndarray  # the area over which the textured cells are spread; about 1 for the image
    explained_extent: np.ndarray
    explained_middle: np.ndarray  # (K, 2) y and x, in -1..1 across the image

    @property
    def score(self) -> np.ndarray:
        """What two geometries are compared by. An object may have more texture, but the scene is wider."""
        return self.explained * self.explained_extent


def _partners(keyframes: KeyframeMap, step: int) -> list[int]:
    """For each keyframe, the one in that direction whose flow is nearest to `_FLOW`; itself at an end."""
    count, submaps = len(keyframes), torch.tensor(keyframes.submaps, device=keyframes.device)
    ii = torch.arange(count, device=keyframes.device)[:, None].expand(-1, _MAX_APART)
    jj = (ii + step * torch.arange(1, _MAX_APART + 1, device=keyframes.device)).clamp(0, count - 1)
    flows = proximity.distance(keyframes, ii.flatten(), jj.flatten(), _BETA).view_as(ii)
    jj = jj.where(submaps[jj] == submaps[ii], ii)
    unfit = (flows / _FLOW).log().abs().nan_to_num(torch.inf).where(jj != ii, torch.inf)
    return jj.gather(1, unfit.argmin(1, keepdim=True))[:, 0].tolist()


def _check(keyframes: KeyframeMap, i: int, j: int) -> Tensor:
    """(2, H/8, W/8) in 0..1: where a patch of keyframe i could be sought in j, and how well it lies."""
    source, target, device = keyframes.frames[i], keyframes.frames[j], keyframes.device
    if i == j:
        return keyframes.disps.new_zeros(2, *keyframes.grid)
    field, in_front = reproject(keyframes, [Edge(i, j, source, target)])
    wanted = in_front & (source.usable.to(device) * at_cells(target.usable.to(device)[None], field) > 0)
    images, ends = (
        stacked([source.greys[_DENSITY], target.greys[_DENSITY]], device),
        torch.arange(2, device=device),
    )
    targets, information, similarity = align_patches(
        images, ends[:1], ends[1:], field, field, wanted, _SIGMA, _STRIDE
    )
    (x, y), (xx, yy, xy) = (targets - field).unbind(-1), information.unbind(-1)
    squared = (xx * x * x + yy * y * y + 2 * xy * x * y) / (xx + yy).clamp(min=1e-6)
    lies = (similarity > _FOUND_SIMILARITY) / (1 + squared.nan_to_num() / _TOLERANCE**2)
    return torch.cat([~similarity.isnan(), lies])


def _extent(cells: Tensor, places: Tensor) -> Tensor:
    """Of (M,) weights at (M, 2) places in -1..1: the area of their ellipse, over that of an even spread."""
    weights = cells / cells.sum().clamp(min=1e-6)
    centred = places - weights @ places
    (xx, xy), (_, yy) = centred.T * weights @ centred
    return 3 * (xx * yy - xy * xy).clamp(min=0).sqrt()


def _measure(keyframes: KeyframeMap) -> Fit:
    if not len(keyframes):
        return Fit._make([*np.zeros((len(Fit._fields) - 1, 0)), np.zeros((0, 2))])
    sampled = (..., *(slice(_STRIDE // 2, None, _STRIDE),) * 2)
    places = torch.cartesian_prod(
        *(torch.linspace(-1, 1, n, device=keyframes.device)[sampled[1]] for n in keyframes.grid)
    )
    weights = _MIDDLE_WEIGHT + places.square().sum(1)
    rows = []
    for i, partners in enumerate(zip(_partners(keyframes, -1), _partners(keyframes, 1), strict=True)):
        checks = torch.stack([_check(keyframes, i, j) for j in [j for j in partners if j != i] or [i]])
        tried, lies = checks[sampled].flatten(2).unbind(1)
        cells = torch.stack([tried.amax(0), lies.sum(0) / tried.sum(0).clamp(min=1), lies.amin(0)])
        extents = torch.stack([_extent(each, places) for each in cells[:2]])
        middle = cells[1] @ places / cells[1].sum().clamp(min=1e-6)
        usable = keyframes.frames[i].usable.to(weights)[sampled].flatten() @ weights
        rows.append(torch.cat([cells @ weights / usable.clamp(min=1), extents, middle]))
    table = torch.stack(rows).cpu().numpy()
    return Fit._make([*table[:, :-2].T, table[:, -2:]])


_last: WeakKeyDictionary[KeyframeMap, tuple[Tensor, Fit]] = WeakKeyDictionary()


def measure_fit(keyframes: KeyframeMap) -> Fit:
    """Several judges ask, so the answer is kept until the poses change."""
    if keyframes not in _last or not _last[keyframes][0].equal(keyframes.poses):
        _last[keyframes] = keyframes.poses.clone(), _measure(keyframes)
    return _last[keyframes][1]
