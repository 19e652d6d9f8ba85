"""Finds the parts of keyframes that move by themselves, and follows them from keyframe to keyframe.

A robust cost alone sides with whatever has the most texture. So an object is marked while it is still
coming into view, and stays marked once it could outvote the scene, or while it pauses.
"""

from collections.abc import Sequence

import torch
from torch.nn import functional

from droid_slam.slam.adjustment import squared_errors
from droid_slam.slam.edge import Edge, at_cells, stacked
from droid_slam.slam.keyframes import KeyframeMap

_APART = 2  # keyframes; only such edges come from the matcher, which can follow an object
_MISPLACED_CELLS = 0.3  # between a match and where the geometry puts it
_WINDOW, _MARGIN = 5, 1  # cells that vote together, and that are distrusted around an object
_MAJORITY = 0.5
_FAINT = 0.03  # the weight of a match that says next to nothing
_MEMORY = 0.9  # per keyframe
_MOVER_TRUST = 0.01
_MOST_OF_IMAGE = 0.8  # if more than this seems to move, the geometry is at fault


def screen(keyframes: KeyframeMap, index: int, edges: Sequence[Edge]) -> None:
    """Set `moving` and `trust` of keyframe `index`, from those of the adjusted `edges` that leave it."""
    edges = [e for e in edges if e.i == index and 0 < abs(e.j - index) <= _APART and e.targets is not None]
    if not edges:
        return
    squared, weight = squared_errors(keyframes, edges)
    weight = weight.clamp_(max=1.0)
    targets = stacked([edge.targets for edge in edges], keyframes.device)
    inherited = at_cells(keyframes.moving[[edge.j for edge in edges]], targets)
    votes = torch.stack([(squared > _MISPLACED_CELLS**2) * weight, inherited * (weight + _FAINT), weight])
    against, before, total = functional.avg_pool2d(
        votes.amax(1), _WINDOW, 1, _WINDOW // 2, count_include_pad=False
    )
    moving = torch.where(against > _MAJORITY * total + _FAINT, 1.0, _MEMORY * before / (total + _FAINT))
    marked = functional.max_pool2d(moving[None], 2 * _MARGIN + 1, 1, _MARGIN)[0] > _MAJORITY
    credible = marked.float().mean() < _MOST_OF_IMAGE
    keyframes.moving[index] = moving * credible
    keyframes.trust[index] = torch.where(marked & credible, _MOVER_TRUST, 1.0)
