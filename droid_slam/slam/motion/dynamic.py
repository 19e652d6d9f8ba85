"""Finds the parts of keyframes that move by themselves, and follows them from keyframe to keyframe.

A robust cost alone sides with whatever has the most texture. So an object is marked while it is still
coming into view, and stays marked once it could outvote the scene, or while it pauses.
"""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn import functional

from droid_slam.kernels.matches import at_cells
from droid_slam.slam.graph.adjustment import squared_errors
from droid_slam.slam.graph.edge import Edge, stacked
from droid_slam.slam.graph.keyframes import KeyframeMap

_APART = 2  # keyframes; only such edges come from the matcher, which can follow an object
MISPLACED_CELLS = 0.3  # between a match and where the geometry puts it
_WINDOW, _MARGIN = 5, 1  # cells that vote together, and that are distrusted around an object
_MAJORITY = 0.5
_FAINT = 0.03  # the weight of a match that says next to nothing
_MEMORY = 0.9  # per keyframe
_NEAR_MARK = 0.1  # share of the cells around
_DYNAMIC_TRUST = 0.01
_MOST_OF_IMAGE = 0.8  # if more than this seems to move, the geometry is at fault


def telling_edges(index: int, edges: Sequence[Edge]) -> list[Edge]:
    """The measured edges from this keyframe to those near it."""
    return [e for e in edges if e.i == index and 0 < abs(e.j - index) <= _APART and e.targets is not None]


def pooled(votes: Tensor) -> Tensor:
    """(N, H, W): the mean around each cell."""
    return functional.avg_pool2d(votes, _WINDOW, 1, _WINDOW // 2, count_include_pad=False)


def mark(keyframes: KeyframeMap, rows: slice, moving: Tensor) -> None:
    """Set `moving` of these keyframes to an (N, H, W) map, and their `trust` to match."""
    marked = functional.max_pool2d(moving, 2 * _MARGIN + 1, 1, _MARGIN) > _MAJORITY
    credible = marked.float().mean((1, 2), keepdim=True) < _MOST_OF_IMAGE
    keyframes.moving[rows] = moving * credible
    keyframes.trust[rows] = torch.where(marked & credible, _DYNAMIC_TRUST, 1.0)


def screen(keyframes: KeyframeMap, index: int, edges: Sequence[Edge], *, known_only: bool) -> None:
    """Mark what moves in keyframe `index`, by those of the adjusted `edges` that leave it.

    With `known_only`, marks are followed and none are begun: for a geometry that is still in doubt.
    """
    if not (edges := telling_edges(index, edges)):
        return
    squared, weight = squared_errors(keyframes, edges)
    weight = weight.clamp_(max=1.0)
    targets = stacked([edge.targets for edge in edges], keyframes.device)
    inherited = at_cells(keyframes.moving[[edge.j for edge in edges]], targets)
    votes = torch.stack([(squared > MISPLACED_CELLS**2) * weight, inherited * (weight + _FAINT), weight])
    against, before, total = pooled(votes.amax(1))
    remembered = _MEMORY * before / (total + _FAINT)
    seen = against > _MAJORITY * total + _FAINT
    if known_only:
        seen &= pooled(remembered[None])[0] > _NEAR_MARK
    moving = torch.where(seen, 1.0, remembered)
    mark(keyframes, slice(index, index + 1), moving[None])
