"""Where two attempts found the same motion, whatever their worlds and scales."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from droid_slam.geometry import se3
from droid_slam.hindsight.solution import Path

# Lengths are in units of the scene's depth, so that they compare with angles in radians.
_REACH = 0.25  # of motion on each side of a frame, over which the two are compared
_MIN_FRAMES, _MAX_FRAMES = 3, 40  # likewise
_TURN_TOLERANCE, _SHIFT_TOLERANCE = 0.012, 0.012
_SHARE_OF_TRAVEL = 0.04  # added to the latter
_SMALL_TRAVEL = 0.01  # below this, the scales are related by the depths
_MAX_SCALE_GAP = 3.0  # between what the paths and what the depths say


class Agreement(NamedTuple):
    """(N,) for each of the `rows` that both paths have."""

    rows: range
    agrees: np.ndarray
    growth: Tensor  # the first path's lengths over the second's

    def growth_near(self, row: int) -> float:
        """By the nearest rows that agree. Around the others, one path may already hold a jump."""
        here = row - self.rows.start
        places = np.flatnonzero(self.agrees)
        places = places[np.abs(places - here).argsort(kind="stable")[:_MIN_FRAMES]]
        places = places[np.abs(places - here) <= _MIN_FRAMES]
        return float(self.growth[places if len(places) else [here]].median())


def _steps(poses: Tensor, disparities: Tensor) -> Tensor:
    twists = se3.log(se3.relative(poses[:-1], poses[1:]))
    return twists[:, 3:].norm(dim=-1) + twists[:, :3].norm(dim=-1) * disparities[1:]


def _windows(steps: Tensor) -> Tensor:
    """(N, 6): the places of some frames before and after each."""
    travelled = torch.cat([steps.new_zeros(1), steps.nan_to_num().cumsum(0)])
    here = torch.arange(len(travelled), device="cpu")
    before = (here - torch.searchsorted(travelled, travelled - _REACH)).clamp(_MIN_FRAMES, _MAX_FRAMES)
    after = (torch.searchsorted(travelled, travelled + _REACH) - here).clamp(_MIN_FRAMES, _MAX_FRAMES)
    offsets = [side * part // 3 for side in (-before, after) for part in (1, 2, 3)]
    return (here[:, None] + torch.stack(offsets, 1)).clamp(0, len(here) - 1)


def compare(a: Path, b: Path) -> Agreement:
    rows = range(max(a.first, b.first), min(a.rows.stop, b.rows.stop))
    if len(rows) < 2:
        return Agreement(range(0), np.zeros(0, bool), torch.ones(0, device="cpu"))
    poses, disparities = (
        [getattr(p, name)[p.within(rows)] for p in (a, b)] for name in ("poses", "disparities")
    )
    windows = _windows(torch.minimum(*map(_steps, poses, disparities)))
    mine, theirs = (
        se3.scaled(se3.relative(each[windows], each[:, None]), nearness[:, None, None])
        for each, nearness in zip(poses, disparities, strict=True)
    )
    x, y = mine[..., :3], theirs[..., :3]
    ratio = ((x.square().sum((1, 2)) + _SMALL_TRAVEL**2) / (y.square().sum((1, 2)) + _SMALL_TRAVEL**2)).sqrt()
    half = ratio.clamp(1 / _MAX_SCALE_GAP, _MAX_SCALE_GAP).sqrt()[:, None, None]
    shift, travel = (x / half - y * half).norm(dim=-1).amax(1), (x / half).norm(dim=-1).amax(1)
    turn = se3.log(se3.relative(mine, theirs))[..., 3:].norm(dim=-1).amax(1)
    agrees = ((turn < _TURN_TOLERANCE) & (shift < _SHIFT_TOLERANCE + _SHARE_OF_TRAVEL * travel)).numpy()
    for path in (a, b):
        tracked, segments = path.tracked[path.within(rows)], path.segments[path.within(rows)]
        agrees &= tracked & (segments[windows.numpy()] == segments[:, None]).all(1)
    return Agreement(rows, agrees, ratio * disparities[1] / disparities[0])
