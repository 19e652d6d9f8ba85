"""The frame graph, and the loop of measuring and adjusting that everything else schedules."""

from collections.abc import Iterable, Sequence
from threading import Event

from torch import Tensor

from droid_slam.slam.graph import measurement
from droid_slam.slam.graph.adjustment import LOCAL, Adjustment, Objective
from droid_slam.slam.graph.edge import Edge, Matcher
from droid_slam.slam.graph.keyframes import KeyframeMap
from droid_slam.slam.graph.schedule import Passes, Scope

Pair = tuple[int, int]

_APART = {"adjacent": 1, "near": 2}  # keyframes
_RECENT = 2  # keyframes
_MIN_RESCUES, _KEYFRAMES_PER_RESCUE = 8, 12
_DOUBTFUL_AGREEMENT = 0.3


class Stopped(Exception):
    """Another thread asked for the work to end."""


class FrameGraph:
    def __init__(
        self,
        keyframes: KeyframeMap,
        matcher: Matcher,
        objective: Objective = LOCAL,
        *,
        motion_only: bool = False,
        stop: Event | None = None,
    ) -> None:
        self.map = keyframes
        self.edges: list[Edge] = []
        self._matcher, self._objective, self._motion_only, self._stop = matcher, objective, motion_only, stop

    def pairs(self) -> set[Pair]:
        return {(edge.i, edge.j) for edge in self.edges}

    def add(self, pairs: Iterable[Pair]) -> None:
        """Add the edges that are not there yet. (i, i) goes to the right image, if there is one."""
        present, frames = self.pairs(), self.map.frames
        for i, j in dict.fromkeys(pairs):
            target = frames[i].right if i == j else frames[j]
            if (i, j) not in present and target is not None:
                self.edges.append(Edge(i, j, frames[i], target))

    def _select(self, scope: Scope, new: list[Edge]) -> list[Edge]:
        if scope in _APART:
            return [edge for edge in new if abs(edge.i - edge.j) <= _APART[scope]]
        if scope == "doubtful":
            doubtful = [edge for edge in new if edge.agreement < _DOUBTFUL_AGREEMENT]
            # One good edge is enough for a pose.
            held = (
                {edge.j for edge in new if edge.agreement >= _DOUBTFUL_AGREEMENT}
                if self._motion_only
                else set()
            )
            return [edge for edge in doubtful if edge.j not in held]
        if scope == "recent":
            return [edge for edge in self.edges if edge.i >= len(self.map) - _RECENT or edge in new]
        return new if scope in ("new", "bare") else self.edges

    def _worth_matching(self, doubtful: list[Edge]) -> list[Edge]:
        """The matcher is slow, so it gets the edges between neighbours and an even sample of the others."""
        links = [edge for edge in doubtful if abs(edge.i - edge.j) <= 1]
        others = [edge for edge in doubtful if abs(edge.i - edge.j) > 1]
        most = max(_MIN_RESCUES, len(self.map) // _KEYFRAMES_PER_RESCUE)
        return links + others[:: 1 + len(others) // (most + 1)]

    def run(self, passes: Passes, free: Tensor, retired: Sequence[Edge] = ()) -> None:
        """Measure and adjust in turn.

        `free` is (N,) bool, the poses that may move. `retired` edges count with the targets that they have.
        """
        new = [edge for edge in self.edges if edge.age == 0]
        adjustment = bare = None
        for step in passes:
            if step.scope == "bare":
                bare = measurement.are_bare(new) if bare is None else bare
                if not bare:
                    continue
            chosen = self._select(step.scope, new)
            if step.scope == "doubtful" and not step.density:
                chosen = self._worth_matching(chosen)
            if not chosen:
                continue
            for edge in self.edges:
                edge.age += 1
            for chunk in measurement.chunks(chosen, self.map):
                if self._stop is not None and self._stop.is_set():
                    raise Stopped
                if step.density:
                    measurement.refine(self.map, chunk, step.density, step.stride)
                else:
                    measurement.match(
                        self.map,
                        self._matcher,
                        chunk,
                        for_depth=not self._motion_only,
                        in_view_only=self._objective.in_view_only,
                    )
            measured = [*retired, *(edge for edge in self.edges if edge.targets is not None)]
            if adjustment is None or len(adjustment.edges) != len(measured):
                adjustment = Adjustment(
                    self.map, measured, free, self._objective, motion_only=self._motion_only
                )
            adjustment.solve(step.steps, step.robust, step.smoothness, planar=step.planar)
