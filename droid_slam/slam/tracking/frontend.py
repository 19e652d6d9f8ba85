"""Local bundle adjustment over the newest keyframes of one submap."""

import torch
from torch import Tensor

from droid_slam.slam.graph import measurement, proximity
from droid_slam.slam.graph.adjustment import LOCAL
from droid_slam.slam.graph.edge import Matcher
from droid_slam.slam.graph.frame import Frame
from droid_slam.slam.graph.schedule import Passes
from droid_slam.slam.graph.system import Parts
from droid_slam.slam.graph.window import CULLED_FROM_END, MAX_AGE, Window
from droid_slam.slam.motion import dynamic, second_motion
from droid_slam.slam.start.hypotheses import FROM_FLAT_DEPTH, choose_start, only_turn, reconsider, start_along
from droid_slam.slam.tracking import first_depth
from droid_slam.slam.tracking.presets import Preset
from droid_slam.slam.tracking.reference import TrackingResult

_DISPARITY_RANGE = (0.6, 1.6)  # outside it, the working unit changes
_MAX_RESCALE = 4.0
_SUSPICIOUS_AGREEMENT = 0.5
_CHALLENGED_AT = (2, 3, 4, 6)  # keyframes in the submap
_CLEAR_FROM = 3  # keyframes
# Patches alone serve a keyframe if so many were found in tracking, and are then found between keyframes.
_PLAIN_AGREEMENT, _PLAIN_LINK = 0.8, 0.55
_PLAIN_MARKS = 0.08  # of the keyframe before; more may be an object, which only the matcher follows
_STANDSTILL = 0.15  # cells
RECONSIDERED = 6  # keyframes


class Frontend:
    """Begins a new submap and segment at the end of `keyframes`."""

    def __init__(self, parts: Parts, matcher: Matcher, schedule: Preset) -> None:
        keyframes, calibration, assumptions = parts.keyframes, parts.calibration, parts.assumptions
        inertial = parts.inertial
        self._map, self._matcher, self._schedule = keyframes, matcher, schedule
        self._solves_focal = parts.solves_focal
        self._first = self._trial_first = self._reconsider_from = len(keyframes)
        self._window = Window(keyframes, matcher, schedule, LOCAL)
        self._graph = self._window.graph
        self._calibration, self._inertial = calibration, inertial
        calibration.begin(self._window)
        self.has_depth = False
        """Whether the submap has seen parallax or a sensor, so that its translations mean something."""
        self.started = False
        self._subject, self._travel = assumptions.subject, assumptions.travel
        self._spacing = assumptions.keyframe_spacing
        self._began_with_object, self._start_is_clear = self._subject is not None, False

    @property
    def is_settled(self) -> bool:
        """Whether older keyframes will now change only a little."""
        return self.started and self._calibration.is_settled

    def _closer(self, frame: Frame) -> float:
        """A factor on the motion between keyframes: two masked views have less in common."""
        return min(1.0, frame.overlap / self._spacing)

    def needs(self, frame: Frame, tracked: TrackingResult) -> bool:
        """Whether a frame is to be a keyframe. On a known course that goes by time too, unless at rest."""
        if tracked.needs_keyframe(self._closer(frame) * self._schedule.filter_thresh):
            return True
        if self._travel is None or (self.started and tracked.motion < _STANDSTILL):
            return False
        return frame.row - self._map.frames[-1].row >= self._travel.interval

    def _first_disparities(self, frame: Frame, pose: Tensor) -> Tensor:
        keyframes = self._map
        disps = keyframes.intrinsics.new_ones(keyframes.grid)
        if self.has_depth:
            disps = first_depth.carried_over(keyframes, pose)
        return first_depth.with_sensors(keyframes, frame, disps)

    def _start_by_hypotheses(self, agreement: float) -> None:
        """Until `warmup` keyframes show parallax, every new one reopens the question of what is near."""
        keyframes, schedule = self._map, self._schedule
        self._graph.add(
            proximity.neighbour_pairs(keyframes, len(keyframes) - 1, schedule.frontend_radius + 1)
        )
        if not self.has_depth:
            self._window.run(FROM_FLAT_DEPTH + schedule.keyframe)
        else:
            self._measure_newest(agreement if self._start_is_clear else 0.0)
        if keyframes.is_metric(self._first):
            self.started = self.has_depth = True
        elif self._graph.edges:
            first = max(self._first, len(keyframes) - schedule.warmup)
            self._window.retire([edge for edge in self._graph.edges if min(edge.i, edge.j) < first])
            if self._start_is_clear:
                self._screen()  # or an object that comes into view now could overturn the start
            if self._travel is None:
                start = choose_start(keyframes, first, self._graph.edges, self._solves_focal)
            else:
                start = start_along(keyframes, first, self._graph.edges, self._travel.direction)
            had_depth, self.has_depth = self.has_depth, start.has_parallax
            self._start_is_clear |= start.is_clear and len(keyframes) - first >= _CLEAR_FROM
            if not had_depth:
                self._trial_first = max(self._first, len(keyframes) - 2)
            self.started = self.has_depth and len(keyframes) - self._trial_first >= schedule.warmup
            if self.started:
                self._window.run(self._again())
            if self._began_with_object:
                self._screen()

    def _measure_newest(self, agreement: float) -> None:
        """The matcher is slow, and needed only where patches fail: on bare, blurred or moving things."""
        keyframes, schedule, newest = self._map, self._schedule, len(self._map) - 1
        new = [edge for edge in self._graph.edges if edge.age == 0]
        if (
            schedule.plain_keyframe
            and agreement >= _PLAIN_AGREEMENT
            and (keyframes.trust[-2] < 1).float().mean() < _PLAIN_MARKS
        ):
            before = keyframes.subset(range(first := min(edge.i for edge in self._graph.edges), newest + 1))
            self._window.run(schedule.plain_keyframe)
            links = [edge for edge in new if abs(edge.i - edge.j) == 1]
            if all(edge.agreement >= _PLAIN_LINK for edge in links) and not measurement.are_bare(new):
                return
            keyframes.assign(first, before)
            for edge in new:
                edge.age, edge.targets, edge.information = 0, None, None
        self._window.run(schedule.keyframe)

    def _screen(self) -> None:
        in_doubt = not (self.started or self._start_is_clear)
        for index in (len(self._map) - 2, len(self._map) - 1):
            dynamic.screen(self._map, index, self._graph.edges, known_only=in_doubt)

    def _challenge_start(self) -> None:
        if self._began_with_object or self._travel or len(self._map) - self._first not in _CHALLENGED_AT:
            return
        edges = self._window.all_edges()
        if won := second_motion.challenge(self._map, self._first, edges, self._matcher, self._schedule):
            self._window.clear()
            self._graph.edges, self.has_depth = won
            self._began_with_object = True

    def _link_newest(self) -> None:
        schedule, known = self._schedule, self._window.known_pairs()
        pairs = proximity.proximity_pairs(
            self._map,
            known,
            first=len(self._map) - 1,
            oldest=max(self._first, len(self._map) - schedule.frontend_window),
            radius=schedule.frontend_radius,
            nms=schedule.frontend_nms,
            threshold=schedule.frontend_thresh,
            beta=schedule.beta,
            most=schedule.max_new_edges,
        )
        self._graph.add(pair for pair in pairs if pair not in known)

    def _extend(self, agreement: float) -> None:
        edges, schedule = self._graph.edges, self._schedule
        self._window.retire([edge for edge in edges if edge.age > MAX_AGE])
        self._link_newest()
        self._window.retire(sorted(edges, key=lambda edge: edge.age)[schedule.max_edges :])
        self._measure_newest(agreement)
        if self._inertial:
            self._inertial.check_newest(self._window)
        self._screen()
        if not (self._travel or self._map.is_metric(len(self._map) - 1)):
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
            if reconsider(self._map, first, self._window.all_edges()):
                self._window.run(self._again())

    def _again(self) -> Passes:
        return tuple(step._replace(scope="all") for step in self._schedule.keyframe)

    def _follow_scale(self) -> None:
        recent = slice(max(self._first, len(self._map) - CULLED_FROM_END), None)
        typical = float(self._map.typical_disparity(recent).mean())
        if not _DISPARITY_RANGE[0] < typical < _DISPARITY_RANGE[1]:
            self._map.rescale(min(max(typical, 1 / _MAX_RESCALE), _MAX_RESCALE))

    def add(self, frame: Frame, pose: Tensor, agreement: float = 0.0) -> None:
        """Make `frame` a keyframe, starting from this (7,) world-to-camera pose.

        `agreement` is that of its patches with the last keyframe's, when it was tracked.
        """
        keyframes, is_first = self._map, len(self._map) == self._first
        segment = self._first if is_first else keyframes.segments[-1]
        keyframes.append(frame, pose, self._first_disparities(frame, pose), self._first, segment)
        if self._subject is not None and not self.started:
            dynamic.mark(keyframes, slice(-1, None), keyframes.disps.new_tensor(self._subject)[None])
        if self.started:
            self._extend(agreement)
        else:
            self._start_by_hypotheses(agreement)
        self._challenge_start()
        if self._graph.edges:
            self._calibration.after_keyframe(self._window)
        if self.has_depth:
            self._follow_scale()
        if self._calibration.is_settled:
            self._window.forget_old()

    def redundant(self) -> int | None:
        """The keyframe to cull, if its two neighbours are close enough to do without it."""
        index = len(self._map) - CULLED_FROM_END
        if not self.started or self._travel or index <= self._first:
            return None
        ends = torch.tensor([[index - 1], [index + 1]], device=self._map.device)
        apart = proximity.distance(self._map, ends[0], ends[1], self._schedule.beta)
        least = 2 * self._closer(self._map.frames[index]) * self._schedule.keyframe_thresh
        return index if apart < least else None

    def cull(self, index: int) -> None:
        self._window.remove_keyframe(index)

    def cull_run(self, culled: range) -> None:
        """Of settled keyframes. What follows them in their submap becomes a new one."""
        submaps, segments = self._map.submaps, self._map.segments
        split = submaps[culled.stop]
        submaps[culled.stop :] = [culled.stop if name == split else name for name in submaps[culled.stop :]]
        for index in reversed(culled):
            self._window.remove_keyframe(index)
        for names in (submaps, segments):
            names[:] = [name - len(culled) * (name >= culled.stop) for name in names]
        self._first = self._window.first = submaps[-1]
        self._reconsider_from -= len(culled)

    def close(self) -> None:
        if not self.has_depth and (edges := self._window.all_edges()):
            only_turn(self._map, self._first, edges, self._solves_focal)
        self._window.clear()
