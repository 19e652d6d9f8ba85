"""Closes loops that have drifted too far for proximity, and joins segments that show the same place."""

from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise, takewhile
from operator import eq
from threading import Event

import numpy as np
import torch
from torch import Tensor

from droid_slam.geometry import se3
from droid_slam.slam.graph import measurement
from droid_slam.slam.graph.edge import Edge, Matcher
from droid_slam.slam.graph.frame_graph import FrameGraph, Pair, Stopped
from droid_slam.slam.graph.keyframes import KeyframeMap
from droid_slam.slam.graph.schedule import Pass
from droid_slam.slam.places import recognition
from droid_slam.slam.places.pose_graph import Correction, close_loop
from droid_slam.slam.places.resection import points_at, resect

_MIN_GAP = 10  # keyframes, within a submap
_MIN_VOTES, _VOTES_OVER_MEDIAN = 4.0, 2.0
_MANY_KEYFRAMES = 60
_CANDIDATES = 2
_MIN_INLIERS = 15
_SMALL_DRIFT_CELLS = 2.0  # the matcher reaches this far unaided
_PLAINLY_IN_PLACE = 0.4  # of all matches, the false ones included
_MIN_AGREEMENT, _MIN_SUPPORT = 0.6, 0.15
_CONSISTENT_SUPPORT = 0.1  # with this many patches where they should be, there is nothing to correct
_LEAST_SUPPORT = 0.05
_MAX_HELD_LOOPS = 256
_VERIFICATION = (Pass("all", 2, 0.7), Pass("all", 4, 0.3), Pass("all", 4, 0.2))
# Odometry is never this wrong, so a place that needs more is a look-alike.
_MAX_DRIFT_OF_PATH, _MAX_DRIFT_RADIANS, _MAX_DRIFT_OF_SCALE = 0.3, 0.8, 4.0


def _drifts(keyframes: KeyframeMap, early: int, late: int, points: Tensor, found: Tensor) -> Tensor:
    """(M,) cells between where the (M, 3) points of one keyframe now lie in the other, and were found."""
    now = se3.act(se3.relative(keyframes.poses[early], keyframes.poses[late]), points)
    return keyframes.intrinsics[0] * (now[:, :2] / now[:, 2:] - found[:, :2] / found[:, 2:]).norm(dim=-1)


def _fit(
    keyframes: KeyframeMap, early: int, late: int, matches: tuple[np.ndarray, np.ndarray]
) -> Correction | None:
    """From sparse matches. None if they do not fit one motion, or fit the present one."""
    if len(matches[0]) < _MIN_INLIERS:
        return None
    points, found = (
        keyframes.poses.new_tensor(points_at(keyframes, index, cells))
        for index, cells in zip((early, late), matches, strict=True)
    )
    in_place = _drifts(keyframes, early, late, points, found).cpu().numpy() < _SMALL_DRIFT_CELLS
    in_place &= keyframes.segments[early] == keyframes.segments[late]
    if in_place.mean() > _PLAINLY_IN_PLACE or not (
        resection := resect(keyframes, early, matches, _MIN_INLIERS)
    ):
        return None
    motion, inliers = resection
    if in_place[inliers].mean() >= 0.5:
        return None
    points, found = points[inliers], found[inliers]
    growth = float((se3.act(motion, points)[:, 2] / found[:, 2]).median())
    if not 0 < growth < float("inf"):
        return None
    return Correction(
        se3.compose(motion, keyframes.poses[early]), 1.0 if keyframes.is_metric(late) else growth
    )


def _is_plausible(keyframes: KeyframeMap, early: int, late: int, correction: Correction) -> bool:
    if len(set(keyframes.submaps[early : late + 1])) > 1:
        return True
    centres = se3.inverse(keyframes.poses[early : late + 1])[:, :3]
    # Turning on the spot drifts too, so the path counts as at least the depth of the scene.
    path = centres.diff(dim=0).norm(dim=-1).sum() + 1 / keyframes.typical_disparity(early)
    shift = (se3.inverse(correction.pose)[:3] - centres[-1]).norm()
    turn = se3.log(se3.relative(keyframes.poses[late], correction.pose))[3:].norm()
    scale_fits = 1 / _MAX_DRIFT_OF_SCALE < correction.growth < _MAX_DRIFT_OF_SCALE
    return bool(shift < _MAX_DRIFT_OF_PATH * path and turn < _MAX_DRIFT_RADIANS and scale_fits)


def _step_variances(keyframes: KeyframeMap) -> Tensor:
    """(N - 1,): the fewer patches two successive keyframes share, the less sure is the step between them."""
    steps = [Edge(i, i + 1, *pair) for i, pair in enumerate(pairwise(keyframes.frames))]
    measurement.verify(keyframes, steps)
    return torch.tensor([(edge.support + _LEAST_SUPPORT) ** -2 for edge in steps], device="cpu")


def _join(keyframes: KeyframeMap, early: int, late: int, correction: Correction) -> None:
    names = keyframes.segments[early], keyframes.segments[late]
    members = torch.tensor([name == max(names) for name in keyframes.segments], device=keyframes.device)
    # The younger segment moves, so that the world's origin stays.
    if names[0] < names[1]:
        keyframes.move(members, keyframes.poses[late].clone(), *correction)
    else:
        keyframes.move(members, correction.pose, keyframes.poses[late].clone(), 1 / correction.growth)
    keyframes.segments[:] = [min(names) if name in names else name for name in keyframes.segments]


def _by_chance(earlier: np.ndarray, every: np.ndarray) -> float:
    """The votes that a place gets for nothing. A few keyframes cannot tell, as they may all show it."""
    if len(earlier) > _MIN_GAP:
        return float(np.median(earlier))
    return float(np.median(every)) if len(every) > _MANY_KEYFRAMES else 0.0


def _indices(keyframes: KeyframeMap, loops: list[Pair]) -> list[Pair]:
    """Of the loops whose keyframes are still there."""
    places = {frame.row: index for index, frame in enumerate(keyframes.frames)}
    pairs = ((places[early], places[late]) for early, late in loops if early in places and late in places)
    return [(i, j) for i, j in pairs if keyframes.segments[i] == keyframes.segments[j]]


class LoopCloser:
    def __init__(self, matcher: Matcher) -> None:
        self._matcher = matcher
        self._seen: list[recognition.Appearance] = []
        self._seen_rows: list[int] = []
        # Loops that were found in place, and those that were corrected or tied. By rows, as indices change.
        self._held: list[Pair] = []
        self._corrected: list[Pair] = []
        self._variances: Tensor | None = None

    def edges(self, keyframes: KeyframeMap) -> list[Pair]:
        """Both ways across each corrected loop, whose views may be too far apart for proximity to choose."""
        return [pair for loop in _indices(keyframes, self._corrected) for pair in (loop, loop[::-1])]

    def tie(self, early: int, late: int) -> None:
        """The keyframes at these rows show the same place, and are to be held together."""
        self._corrected.append((early, late))

    def _confirm(
        self, keyframes: KeyframeMap, early: int, late: int, correction: Correction
    ) -> Correction | None:
        """Dense verification: nearly all that the two views share must match, not only some features."""
        pair = keyframes.subset([early, late])
        pair.move(slice(1, None), keyframes.poses[late], *correction)
        graph = FrameGraph(pair, self._matcher, motion_only=True)
        graph.add([(0, 1), (1, 0)])
        graph.run(_VERIFICATION, pair.from_index(1))
        if all(edge.agreement >= _MIN_AGREEMENT and edge.support >= _MIN_SUPPORT for edge in graph.edges):
            return correction._replace(pose=pair.poses[1])
        return None

    def _correct(self, keyframes: KeyframeMap, early: int, late: int, correction: Correction) -> None:
        if keyframes.segments[early] != keyframes.segments[late]:
            _join(keyframes, early, late, correction)
            return
        if self._variances is None:
            self._variances = _step_variances(keyframes)
        held = _indices(keyframes, self._held[:: 1 + len(self._held) // _MAX_HELD_LOOPS] + self._corrected)
        close_loop(keyframes, (early, late), correction, held, self._variances)

    def _try(self, keyframes: KeyframeMap, early: int, late: int) -> bool:
        as_they_lie = Edge(early, late, keyframes.frames[early], keyframes.frames[late])
        rows = as_they_lie.source.row, as_they_lie.target.row
        measurement.verify(keyframes, [as_they_lie])
        if (
            keyframes.segments[early] == keyframes.segments[late]
            and as_they_lie.support >= _CONSISTENT_SUPPORT
        ):
            self._held.append(rows)
            return False
        correction = _fit(keyframes, early, late, recognition.correspond(self._seen[early], self._seen[late]))
        if correction is None or not _is_plausible(keyframes, early, late, correction):
            return False
        if (correction := self._confirm(keyframes, early, late, correction)) is None:
            return False
        self._correct(keyframes, early, late, correction)
        self._corrected.append(rows)
        return True

    def close(self, keyframes: KeyframeMap, stop: Event, left_out: int = 0) -> int:
        """Look up the keyframes that are new since the last call, but for the last few.

        Returns the number of corrections.
        """
        # The newest keyframes of the last call may have been culled since.
        frames = keyframes.frames[: len(keyframes) - left_out]
        rows = [frame.row for frame in frames]
        first = sum(takewhile(bool, map(eq, rows, self._seen_rows)))
        if len(keyframes) <= _MIN_GAP and len(set(keyframes.submaps)) == 1:
            return 0
        with ThreadPoolExecutor(torch.get_num_threads()) as workers:
            self._seen_rows = rows
            self._seen[first:] = list(workers.map(recognition.describe, frames[first:]))
        self._variances = None
        index, closed = recognition.PlaceIndex(self._seen), 0
        for late in range(first, len(frames)):
            if stop.is_set():
                raise Stopped
            every = index.votes(self._seen[late])
            votes = every[: max(keyframes.submaps[late], late - _MIN_GAP)]
            enough = _MIN_VOTES + _VOTES_OVER_MEDIAN * _by_chance(votes, every)
            for early in np.argsort(-votes, kind="stable")[:_CANDIDATES].tolist():
                if votes[early] >= enough and self._try(keyframes, early, late):
                    closed += 1
                    break
        return closed
