"""Global bundle adjustment over all keyframes, with the edges that close loops."""

from collections.abc import Sequence
from itertools import pairwise
from threading import Event

import numpy as np
import torch
from torch import Tensor

from droid_slam.slam.graph import proximity
from droid_slam.slam.graph.adjustment import GLOBAL
from droid_slam.slam.graph.concurrent import adopt
from droid_slam.slam.graph.edge import Edge, Matcher
from droid_slam.slam.graph.frame_graph import FrameGraph, Pair
from droid_slam.slam.graph.keyframes import KeyframeMap
from droid_slam.slam.graph.localisation import is_found
from droid_slam.slam.graph.schedule import Passes, Schedule
from droid_slam.slam.graph.system import SelfCalibration
from droid_slam.slam.places.loops import LoopCloser
from droid_slam.slam.tracking import residual_distortion

_STRETCH = 200  # keyframes, at least; their edges take about 1 MB each
_LENS_STRETCH = 500  # likewise where the lens is unknown, as it is better told from more
_OVERLAP = 16  # keyframes


def _stretches(count: int, pairs: Sequence[Pair], least: int) -> list[range]:
    """Splits the keyframes where only short edges cross. A loop so stays within one stretch."""
    is_spanned, cuts = np.zeros(count, bool), [0]
    for i, j in pairs:
        if j - i > _OVERLAP:
            is_spanned[i + 1 : j + 1] = True
    for index in np.flatnonzero(~is_spanned[: max(0, count - least + 1)]).tolist():
        if index - cuts[-1] >= least:
            cuts.append(index)
    return [range(*ends) for ends in pairwise([*cuts, count])]


class Backend:
    """Writes the numbers of edges and loops into `counts`.

    A long path is adjusted stretch by stretch, which bounds the edges in memory. One that
    `solves_focal` takes the lens from its first stretch. Only `whole` gives back all the edges.
    """

    def __init__(
        self,
        matcher: Matcher,
        schedule: Schedule,
        stop: Event,
        counts: dict[str, int],
        *,
        solves_focal: bool,
        whole: bool,
    ) -> None:
        self._matcher, self._schedule, self._stop, self._counts = matcher, schedule, stop, counts
        self._solves_focal, self._whole = solves_focal, whole
        self.loops = LoopCloser(matcher)

    def _pairs(self, keyframes: KeyframeMap) -> list[Pair]:
        return proximity.global_pairs(keyframes, self._schedule) + self.loops.edges(keyframes)

    def _choose_edges(self, graph: FrameGraph) -> None:
        pairs = self._pairs(graph.map)
        # An edge that is chosen again keeps its matches, unless they failed: then it starts afresh.
        wanted = set(pairs)
        kept = (edge for edge in graph.edges if is_found(edge) or abs(edge.i - edge.j) <= 1)
        graph.edges = [edge for edge in kept if (edge.i, edge.j) in wanted]
        graph.add(pairs)

    def _adjust(
        self,
        keyframes: KeyframeMap,
        free: Tensor,
        rounds: Sequence[Passes],
        calibration: SelfCalibration | None,
    ) -> list[Edge]:
        graph = FrameGraph(keyframes, self._matcher, GLOBAL, stop=self._stop)
        for passes in rounds:
            typical = keyframes.typical_disparity(slice(None)).log().mean().exp()
            keyframes.rescale(float(typical))
            self._choose_edges(graph)
            if graph.edges:
                graph.run(passes, free)
                for frame in keyframes.frames[: -self._schedule.frontend_window]:
                    frame.release(keep_features=not self._schedule.refines)
                if calibration is not None:
                    calibration.after_round(keyframes, graph.edges, free, passes is rounds[-1])
        return graph.edges

    def run(
        self, keyframes: KeyframeMap, rounds: Sequence[Passes], calibration: SelfCalibration | None = None
    ) -> list[Edge]:
        """Returns the edges of the last round, unless the map was adjusted in stretches."""
        self._counts["loops"] += self.loops.close(keyframes, self._stop)
        count, is_last = len(keyframes), calibration is not None
        # A segment is named after its first keyframe, which holds it in place.
        free = torch.tensor(
            [index != name for index, name in enumerate(keyframes.segments)], device=keyframes.device
        )

        def adjust(part: KeyframeMap, free: Tensor) -> list[Edge]:
            edges = self._adjust(part, free, rounds, calibration)
            if is_last and edges:
                residual_distortion.compensate(part, edges, free)
            return edges

        least = _LENS_STRETCH if self._solves_focal else _STRETCH
        if self._whole or count < 2 * least:
            edges = adjust(keyframes, free)
            self._counts["edges"] = len(edges)
            return edges
        total = 0
        for stretch in _stretches(count, self._pairs(keyframes), least):
            # The keyframes before it hold it in place, and those after it are adjusted again with the next.
            first, end = max(0, stretch.start - _OVERLAP), min(count, stretch.stop + _OVERLAP)
            part, held = keyframes.subset(range(first, end)), stretch.start - first
            total += sum(
                first + e.i in stretch for e in adjust(part, free[first:end] & part.from_index(held))
            )
            adopt(keyframes, stretch.start, part.subset(range(held, len(part))))
            # A later stretch must neither change the lens, nor take back what this one says against it.
            if calibration is not None and (self._solves_focal or calibration.doubts(count)):
                calibration = None
        self._counts["edges"] = total
        return []
