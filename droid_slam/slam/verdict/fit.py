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
from droid_slam.slam.graph.indices import distinct
from droid_slam.slam.graph.keyframes import KeyframeMap

_FLOW = 5.0  # cells between a keyframe and those that it is held against, however densely they lie
_MAX_APART = 5  # keyframes
_DENSITY, _SIGMA, _STRIDE = 8, 3.0, 2
_SAMPLED = slice(_STRIDE // 2, None, _STRIDE)
_KEYFRAMES_AT_ONCE = 16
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


def _check(keyframes: KeyframeMap, pairs: list[tuple[int, int]]) -> tuple[Tensor, Tensor]:
    """(E, M) in 0..1 for the sampled cells: where a patch of keyframe i could be sought in j, and how well it
    lies.
    """
    edges, device = [Edge(i, j, keyframes.frames[i], keyframes.frames[j]) for i, j in pairs], keyframes.device
    frames, places = distinct([edge.source for edge in edges] + [edge.target for edge in edges], device)
    sources, ends = places.view(2, -1)
    field, in_front = reproject(keyframes, edges)
    usable = stacked([frame.usable for frame in frames], device)
    wanted = (
        in_front & (usable[sources] * at_cells(usable[ends], field) > 0) & (sources != ends)[:, None, None]
    )
    images = stacked([frame.greys[_DENSITY] for frame in frames], device)
    aligned = align_patches(images, sources, ends, field, field, wanted, _SIGMA, _STRIDE)
    field, targets, information, similarity = (
        each[:, _SAMPLED, _SAMPLED].flatten(1, 2) for each in (field, *aligned)
    )
    (x, y), (xx, yy, xy) = (targets - field).unbind(-1), information.unbind(-1)
    squared = (xx * x * x + yy * y * y + 2 * xy * x * y) / (xx + yy).clamp(min=1e-6)
    lies = (similarity > _FOUND_SIMILARITY) / (1 + squared.nan_to_num() / _TOLERANCE**2)
    return (~similarity.isnan()).to(lies), lies


def _spread(cells: Tensor, places: Tensor) -> tuple[Tensor, Tensor]:
    """Of (K, M) weights at (M, 2) places in -1..1: the (K,) areas of their ellipses, over that of an even
    spread, and their (K, 2) middles.
    """
    weights = cells / cells.sum(1, keepdim=True).clamp(min=1e-6)
    middles = weights @ places
    x, y = (places - middles[:, None]).unbind(-1)
    xx, yy, xy = ((weights * product).sum(1) for product in (x * x, y * y, x * y))
    return 3 * (xx * yy - xy * xy).clamp(min=0).sqrt(), middles


def _measure(keyframes: KeyframeMap) -> Fit:
    if not len(keyframes):
        return Fit._make([*np.zeros((len(Fit._fields) - 1, 0)), np.zeros((0, 2))])
    places = torch.cartesian_prod(
        *(torch.linspace(-1, 1, n, device=keyframes.device)[_SAMPLED] for n in keyframes.grid)
    )
    weights = _MIDDLE_WEIGHT + places.square().sum(1)
    before, after, rows = _partners(keyframes, -1), _partners(keyframes, 1), []
    for first in range(0, len(keyframes), _KEYFRAMES_AT_ONCE):
        some = range(len(keyframes))[first : first + _KEYFRAMES_AT_ONCE]
        # At an end, the one partner serves for both sides.
        pairs = [(i, j if j != i else before[i] + after[i] - i) for i in some for j in (before[i], after[i])]
        tried, lies = (each.view(len(some), 2, -1) for each in _check(keyframes, pairs))
        cells = torch.stack([tried.amax(1), lies.sum(1) / tried.sum(1).clamp(min=1), lies.amin(1)], 1)
        (textured, _), (explained, middles) = (_spread(cells[:, kind], places) for kind in (0, 1))
        usable = stacked([keyframes.frames[i].usable for i in some], keyframes.device)[:, _SAMPLED, _SAMPLED]
        shares = cells @ weights / (usable.flatten(1) @ weights).clamp(min=1)[:, None]
        rows.append(torch.column_stack([shares, textured, explained, middles]))
    table = torch.cat(rows).cpu().numpy()
    return Fit._make([*table[:, :-2].T, table[:, -2:]])


_last: WeakKeyDictionary[KeyframeMap, tuple[Tensor, Fit]] = WeakKeyDictionary()


def measure_fit(keyframes: KeyframeMap) -> Fit:
    """Several judges ask, so the answer is kept until the poses change."""
    if keyframes not in _last or not _last[keyframes][0].equal(keyframes.poses):
        _last[keyframes] = keyframes.poses.clone(), _measure(keyframes)
    return _last[keyframes][1]
