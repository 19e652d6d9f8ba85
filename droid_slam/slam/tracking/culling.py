"""Culls the keyframes that retrace known ground, so that the map grows with the ground and not with time.

A keyframe that has left the frontend's window is sought in the nearest older one, its anchor. If several in
a row are found, they go, and their frames hang on the anchors. The keyframes that follow become a submap of
their own. It is moved to where the anchors put it, so drift does not add up from one pass to the next.
"""

from collections.abc import Callable
from itertools import groupby
from typing import NamedTuple

import torch

from droid_slam.geometry import projection, se3
from droid_slam.kernels.matches import at_cells
from droid_slam.slam.graph import proximity
from droid_slam.slam.graph.adjustment import reproject
from droid_slam.slam.graph.edge import Edge, Matcher
from droid_slam.slam.graph.frame_graph import FrameGraph
from droid_slam.slam.graph.keyframes import KeyframeMap
from droid_slam.slam.graph.schedule import Pass, Schedule
from droid_slam.slam.graph.trajectory import Trajectory
from droid_slam.slam.places.loops import LoopCloser

_BATCH = 8  # keyframes between two looks
_MIN_AGE = 12  # keyframes from an anchor to those that it stands in for
_REACH = 1.5  # the flow from an anchor, over that which makes a keyframe
_MIN_RUN = 8  # keyframes; a path that only crosses known ground closes a loop there, and keeps them all
_MARGIN = 1  # keyframes that stay at each end of a run, and tie the rest of the path to the anchors
_MIN_AGREEMENT, _MIN_SUPPORT = 0.6, 0.15
_SEARCH = (Pass("all", 2, 0.7, 3, stride=2), Pass("all", 4, 0.3, 3, stride=2))
_POLISH = (Pass("all", 8, 0.15, 3, stride=2), Pass("all", 16, 0.1, 3))


class _Sighting(NamedTuple):
    anchor: int
    pair: KeyframeMap  # the anchor, and the keyframe where the anchor puts it
    growth: float  # of lengths around the keyframe, when it is put there


def _growth(pair: KeyframeMap, edge: Edge) -> float:
    """The anchor's depths over the other keyframe's, where both know them."""
    points = projection.rays(pair.intrinsics, *pair.grid)[..., :3] / pair.disps[0][..., None]
    depths = se3.act(se3.relative(pair.poses[0], pair.poses[1]), points)[..., 2]
    cells = reproject(pair, [edge])[0]
    ratios = depths * at_cells(pair.disps[1:], cells)[0]
    known = pair.information[0].minimum(at_cells(pair.information[1:], cells)[0])
    known = known * ((cells[0] >= 0) & (cells[0] <= cells.new_tensor(pair.grid[::-1]) - 1)).all(-1)
    return float(ratios[known > known.mean()].median())


class Culler:
    def __init__(
        self,
        keyframes: KeyframeMap,
        trajectory: Trajectory,
        matcher: Matcher,
        schedule: Schedule,
        loops: LoopCloser,
    ) -> None:
        self._map, self._trajectory, self._matcher = keyframes, trajectory, matcher
        self._schedule, self._loops = schedule, loops
        self._first = 0  # The keyframes before this one stay for good.
        self._due = _MIN_AGE + _MIN_RUN
        self.is_retracing = False
        """Whether the keyframes before `_first` end in a run that was culled."""

    def is_due(self, end: int) -> bool:
        return end >= self._due

    def _anchors(self, indices: range) -> list[int | None]:
        """By geometry alone, which is cheap."""
        keyframes, reach = self._map, _REACH * self._schedule.filter_thresh
        ii, jj = proximity.near_enough(keyframes, indices.start, 0, _MIN_AGE, reach)
        wanted = (ii < indices.stop) & (jj < indices.start)
        nearest: dict[int, int] = {}
        if wanted.any():
            ii, jj = ii[wanted], jj[wanted]
            flows = proximity.distance(keyframes, ii, jj, self._schedule.beta)
            for flow, i, j in sorted(zip(flows.tolist(), ii.tolist(), jj.tolist(), strict=True)):
                if flow < reach:
                    nearest.setdefault(i, j)
        return [nearest.get(index) for index in indices]

    def _sight(self, index: int, anchor: int) -> _Sighting | None:
        """None unless the patches of each keyframe are found in the other."""
        pair = self._map.subset([anchor, index])
        graph, free = FrameGraph(pair, self._matcher, motion_only=True), pair.from_index(1)
        graph.add([(0, 1)])
        graph.run(_SEARCH, free)
        growth = 1.0 if pair.is_metric(1) else _growth(pair, graph.edges[0])
        if not (0.5 < growth < 2 and pair.poses.isfinite().all()):
            return None
        pair.move(slice(1, None), pair.poses[1].clone(), pair.poses[1].clone(), growth)
        graph.add([(1, 0)])
        graph.run(_POLISH, free)
        is_same = all(e.agreement >= _MIN_AGREEMENT and e.support >= _MIN_SUPPORT for e in graph.edges)
        return _Sighting(anchor, pair, growth) if is_same else None

    def _runs(self, indices: range, known: list[bool]) -> list[range]:
        """Of known keyframes in one submap."""
        runs = groupby(indices, lambda index: (known[index - indices.start], self._map.submaps[index]))
        members = (list(run) for (is_known, _), run in runs if is_known)
        return [range(run[0], run[-1] + 1) for run in members]

    def _continues(self, run: range) -> bool:
        return self.is_retracing and run.start == self._first

    def _is_long(self, run: range) -> bool:
        return len(run) > _MARGIN if self._continues(run) else len(run) >= _MIN_RUN

    def _remove(self, run: range, sightings: dict[int, _Sighting], remove: Callable[[range], None]) -> int:
        """Returns how many keyframes went."""
        keyframes = self._map
        culled = range(run.start + (0 if self._continues(run) else _MARGIN), run.stop - _MARGIN)
        for index in culled:
            self._trajectory.hand_over(index, sightings[index].pair)
        for index in {*run} - {*culled}:
            self._loops.tie(*(frame.row for frame in sightings[index].pair.frames))
        _, pair, growth = sightings[culled.stop]
        later = keyframes.from_index(culled.stop)
        later &= torch.tensor(keyframes.segments, device=later.device) == keyframes.segments[culled.stop]
        keyframes.move(later, keyframes.poses[culled.stop].clone(), pair.poses[1], growth)
        remove(culled)
        self._first, self.is_retracing = culled.start, True
        return len(culled)

    def cull(self, end: int, remove: Callable[[range], None]) -> None:
        """Of the keyframes before `end`, whose frames must all be placed. `remove` takes them off the map."""
        while True:
            indices = range(self._first, end)
            anchors = dict(zip(indices, self._anchors(indices), strict=True))
            known, sightings = [anchor is not None for anchor in anchors.values()], {}
            for index in (i for run in filter(self._is_long, self._runs(indices, known)) for i in run):
                if (sighting := self._sight(index, anchors[index] or 0)) is not None:
                    sightings[index] = sighting
                known[index - indices.start] = sighting is not None
            runs = self._runs(indices, known)
            if (run := next(filter(self._is_long, runs), None)) is None:
                break
            end -= self._remove(run, sightings, remove)
        # A run that reaches the end may yet grow.
        first = runs[-1].start if runs and runs[-1].stop == end else end
        self.is_retracing &= first == self._first
        self._first, self._due = first, end + _BATCH
