"""Local bundle adjustment over the newest keyframes of one chain."""

import torch
from torch import Tensor
from torch.nn import functional

from droid_slam import kernels
from droid_slam.geometry import se3
from droid_slam.slam import focal, measurement, proximity
from droid_slam.slam.adjustment import neighbourhood_median
from droid_slam.slam.edge import Edge, Matcher
from droid_slam.slam.frame import Frame
from droid_slam.slam.graph import FrameGraph, Pair
from droid_slam.slam.hypotheses import choose_start, reconsider, window_from
from droid_slam.slam.keyframes import KeyframeMap
from droid_slam.slam.readout import estimate_readout
from droid_slam.slam.schedule import FROM_FLAT_DEPTH, ORIGINAL_START, Passes, Schedule

CULLED_FROM_END = 3
"""The keyframe this far from the end may be culled; older ones stay."""

_START_APART = 3
_KEPT_AFTER_START = 4
_MAX_AGE = 20
_RETIRED_REACH = 3
_DISPARITY_RANGE = (0.6, 1.6)  # outside it, the working unit changes
_MAX_RESCALE = 4.0
_SUSPICIOUS_AGREEMENT = 0.5
RECONSIDERED = 6  # keyframes
_READOUT_KEYFRAMES = 4  # at least this many lie between estimates of the shutter
_FOCAL_SEARCH_UNTIL = 12
_FOCAL_KEYFRAMES = (3, 5, 8, 12, 20, 32)  # the focal length is estimated when there are this many


class Frontend:
    """Begins a new chain and segment at the end of `keyframes`."""

    def __init__(
        self, keyframes: KeyframeMap, matcher: Matcher, schedule: Schedule, solve_focal: bool
    ) -> None:
        self._map, self._schedule = keyframes, schedule
        self._first = self._trial_first = self._reconsider_from = len(keyframes)
        self._graph = FrameGraph(keyframes, matcher, original=schedule.original)
        self._retired: list[Edge] = []
        self._focal_due = list(_FOCAL_KEYFRAMES) if solve_focal and not keyframes.focal_is_estimated else []
        self._readout_due = len(keyframes) + _READOUT_KEYFRAMES
        self.has_depth = False
        """Whether the chain has seen parallax or a sensor, so that its translations mean something."""
        self.started = False

    @property
    def is_settled(self) -> bool:
        """Whether older keyframes will now change only a little."""
        return self.started and not self._focal_due

    def _first_disparities(self, frame: Frame, pose: Tensor) -> Tensor:
        keyframes = self._map
        disps = keyframes.intrinsics.new_ones(keyframes.grid)
        if self.has_depth and self._schedule.original:
            disps *= keyframes.disps[-CULLED_FROM_END:].median()
        elif self.has_depth:
            disps = self._carried_over(pose)
        if frame.right is not None and not len(keyframes):
            keyframes.units_per_metre = 1 / float(keyframes.baseline_metres * keyframes.intrinsics[0])
        if frame.sensor is not None:
            if not keyframes.is_metric():
                sensed = frame.sensor > 0
                keyframes.units_per_metre = float((frame.sensor[sensed] / disps[sensed]).median())
            disps = torch.where(frame.sensor > 0, frame.sensor / keyframes.units_per_metre, disps)
        return disps

    def _carried_over(self, pose: Tensor) -> Tensor:
        """The last keyframe's disparities, roughly where a camera at `pose` sees them."""
        keyframes = self._map
        previous = neighbourhood_median(keyframes.disps[-1:])
        poses, ends = torch.stack([pose, keyframes.poses[-1]]), torch.arange(2, device=keyframes.device)
        coords, _ = kernels.reproject(
            poses, previous.repeat(2, 1, 1), keyframes.intrinsics, ends[:1], ends[1:]
        )
        unit = 2 * coords.nan_to_num() / (coords.new_tensor(keyframes.grid[::-1]) - 1) - 1
        return functional.grid_sample(previous[None], unit.clamp(-1, 1), "nearest", align_corners=True)[0, 0]

    def _retire(self, leaving: list[Edge]) -> None:
        for edge in leaving:
            self._graph.edges.remove(edge)
            edge.hidden = edge.guess = None
        self._retired += [edge for edge in leaving if edge.targets is not None]

    def _link(self, first: int, most: int) -> None:
        schedule, keyframes = self._schedule, self._map
        oldest = max(self._first, len(keyframes) - schedule.frontend_window)
        known: set[Pair] = self._graph.pairs() | {(edge.i, edge.j) for edge in self._retired}
        pairs = proximity.proximity_pairs(
            keyframes,
            known,
            first=max(first, oldest),
            oldest=oldest,
            radius=schedule.frontend_radius,
            nms=schedule.frontend_nms,
            threshold=schedule.frontend_thresh,
            beta=schedule.beta,
            most=most,
        )
        self._graph.add(pair for pair in pairs if pair not in known)

    def _window(self) -> tuple[Tensor, list[Edge]]:
        """The free poses, and the retired edges that still count."""
        first_free = min(edge.i for edge in self._graph.edges) + 1
        retired = [edge for edge in self._retired if min(edge.i, edge.j) >= first_free - _RETIRED_REACH]
        return self._map.from_index(first_free), retired

    def _run(self, passes: Passes) -> None:
        if self._graph.edges:
            self._graph.run(passes, *self._window())

    def _calibrate(self) -> None:
        """Estimate the shutter and the focal length, at the keyframe counts at which each is due."""
        keyframes = self._map
        if len(keyframes) >= self._readout_due and not self._schedule.original:
            self._readout_due = len(keyframes) + max(_READOUT_KEYFRAMES, len(keyframes) // 3)
            free, retired = self._window()
            estimate_readout(keyframes, retired + self._graph.edges, free)
        if self._focal_due and len(keyframes) - self._first >= self._focal_due[0]:
            search = self._focal_due.pop(0) <= _FOCAL_SEARCH_UNTIL
            window, edges = window_from(keyframes, self._first, self._retired + self._graph.edges)
            focal.estimate_focal(window, edges, window.from_index(1), search)
            keyframes.assign(self._first, window)

    def _start_as_original(self) -> None:
        self._graph.add(proximity.neighbour_pairs(self._map, self._first, _START_APART))
        self._run(ORIGINAL_START)
        self._link(self._first, self._schedule.max_edges)
        self._run(ORIGINAL_START)
        self._retire([edge for edge in self._graph.edges if edge.i < len(self._map) - _KEPT_AFTER_START])
        self.started = self.has_depth = True

    def _start_by_hypotheses(self) -> None:
        """Until `warmup` keyframes show parallax, every new one reopens the question of what is near."""
        keyframes, schedule = self._map, self._schedule
        self._graph.add(
            proximity.neighbour_pairs(keyframes, len(keyframes) - 1, schedule.frontend_radius + 1)
        )
        if not self.has_depth:
            self._run(FROM_FLAT_DEPTH + schedule.keyframe)
        else:
            self._run(schedule.keyframe)
        if keyframes.is_metric(self._first):
            self.started = self.has_depth = True
        elif self._graph.edges:
            first = max(self._first, len(keyframes) - schedule.warmup)
            self._retire([edge for edge in self._graph.edges if min(edge.i, edge.j) < first])
            had_depth, self.has_depth = self.has_depth, choose_start(keyframes, first, self._graph.edges)
            if not had_depth:
                self._trial_first = max(self._first, len(keyframes) - 2)
            self.started = self.has_depth and len(keyframes) - self._trial_first >= schedule.warmup
            if self.started:
                self._run(self._again())

    def _extend(self) -> None:
        edges, schedule = self._graph.edges, self._schedule
        self._retire([edge for edge in edges if edge.age > _MAX_AGE])
        self._link(len(self._map) - schedule.linked_keyframes, schedule.max_new_edges)
        self._retire(sorted(edges, key=lambda edge: edge.age)[schedule.max_edges :])
        self._run(schedule.keyframe)
        if not schedule.original and not self._map.is_metric(len(self._map) - 1):
            self._guard_against_reversal()

    def _guard_against_reversal(self) -> None:
        """A wrong geometry fits adjacent keyframes, and shows in those further apart."""
        newest = len(self._map) - 1
        if newest < self._reconsider_from:
            return
        wide = [edge for edge in self._graph.edges if {edge.i, edge.j} == {newest, newest - 2}]
        measurement.verify(self._map, wide)
        if any(edge.agreement < _SUSPICIOUS_AGREEMENT for edge in wide):
            self._reconsider_from = newest + RECONSIDERED // 3
            first = max(self._first, len(self._map) - RECONSIDERED)
            if reconsider(self._map, first, self._retired + self._graph.edges):
                self._run(self._again())

    def _again(self) -> Passes:
        return tuple(step._replace(scope="all") for step in self._schedule.keyframe)

    def _follow_scale(self) -> None:
        recent = slice(max(self._first, len(self._map) - CULLED_FROM_END), None)
        typical = float(self._map.typical_disparity(recent).mean())
        if not _DISPARITY_RANGE[0] < typical < _DISPARITY_RANGE[1]:
            self._map.rescale(min(max(typical, 1 / _MAX_RESCALE), _MAX_RESCALE))

    def _forget_old(self) -> None:
        keyframes = self._map
        if self._focal_due:
            return
        oldest = len(keyframes) - self._schedule.frontend_window - _RETIRED_REACH
        self._retired = [edge for edge in self._retired if min(edge.i, edge.j) >= oldest]
        if oldest > 0:
            keyframes.frames[oldest - 1].release(keep_features=not self._schedule.refines)

    def expected_keyframe_pose(self) -> Tensor:
        """(7,) world-to-camera: the last step between keyframes, continued by `motion_damping`."""
        poses = self._map.poses
        return (
            se3.interpolate(poses[-2], poses[-1], 1 + self._schedule.motion_damping)
            if self.started
            else poses[-1]
        )

    def add(self, frame: Frame, pose: Tensor) -> None:
        """Make `frame` a keyframe, starting from this (7,) world-to-camera pose."""
        keyframes, is_first = self._map, len(self._map) == self._first
        segment = self._first if is_first else keyframes.segments[-1]
        keyframes.append(frame, pose, self._first_disparities(frame, pose), self._first, segment)
        if self.started:
            self._extend()
        elif not self._schedule.original:
            self._start_by_hypotheses()
        elif len(keyframes) - self._first >= self._schedule.warmup:
            self._start_as_original()
        if self._graph.edges:
            self._calibrate()
        if self.has_depth and (keyframes.is_metric(len(keyframes) - 1) or not self._schedule.original):
            self._follow_scale()
        self._forget_old()

    def redundant(self) -> int | None:
        """The keyframe to cull, if its two neighbours are close enough to do without it."""
        index = len(self._map) - CULLED_FROM_END
        if not self.started or index <= self._first:
            return None
        ends = torch.tensor([[index - 1], [index + 1]], device=self._map.device)
        apart = proximity.distance(self._map, ends[0], ends[1], self._schedule.beta)
        return index if apart < 2 * self._schedule.keyframe_thresh else None

    def cull(self, index: int) -> None:
        self._map.remove(index)
        for edges in (self._graph.edges, self._retired):
            edges[:] = [edge for edge in edges if index not in (edge.i, edge.j)]
            for edge in edges:
                edge.i, edge.j = edge.i - (edge.i > index), edge.j - (edge.j > index)

    def keep(self) -> None:
        """Spend more on the newest keyframes, now that none was culled."""
        if self.started:
            self._run(self._schedule.kept_keyframe)

    def close(self) -> None:
        """The chain ends. One that is shorter than the warm-up still gets its start."""
        if self._schedule.original and not self.started and len(self._map) > self._first:
            self._start_as_original()
            self.has_depth = len(self._map) - self._first > 1 or self._map.is_metric(self._first)
        self._graph.edges, self._retired = [], []
