"""A frame's pose as soon as it arrives, while the system still works on earlier ones."""

from collections import deque
from dataclasses import replace
from typing import NamedTuple

from torch import Tensor

from droid_slam.geometry.motion import Motion
from droid_slam.slam.graph.edge import Matcher
from droid_slam.slam.graph.frame import Frame
from droid_slam.slam.graph.schedule import Passes
from droid_slam.slam.tracking.reference import Reference

_MAX_EXTRAPOLATION = 3.0  # frame intervals


class Progress(NamedTuple):
    """How far the system has come. Nothing in it changes afterwards."""

    reference: Reference
    pose: Motion  # world-to-camera, of the last frame that it found
    timestamp: float  # of that frame
    velocity: Tensor  # its `Frame.arrival`
    has_depth: bool


class _Step(NamedTuple):
    timestamp: float  # at its end
    interval: float
    motion: Motion  # from the camera before, in units of the scene's depth


class LiveOdometry:
    """Patches alone, against the newest finished keyframe. The map never depends on what it finds."""

    def __init__(self, matcher: Matcher, passes: Passes, memory: int) -> None:
        """The system is at most `memory` frames behind."""
        self._matcher, self._passes = matcher, passes
        self._steps: deque[_Step] = deque(maxlen=memory)

    def find(self, frame: Frame, progress: Progress) -> Motion | None:
        """World-to-camera, or None if the patches do not bear it out."""
        reference, last, since = progress.reference, progress.pose, progress.timestamp
        depth = 1 / reference.typical_disparity
        for step in self._steps:
            if step.timestamp > progress.timestamp:
                last, since = step.motion.scaled(depth).after(last), step.timestamp
        interval = frame.timestamp - since
        if self._steps and self._steps[-1].timestamp == since and (before := self._steps[-1]).interval > 0:
            ahead = before.motion.repeated(min(interval / before.interval, _MAX_EXTRAPOLATION))
        else:
            ahead = Motion.exp(tuple(interval * part for part in progress.velocity.tolist()))
        guess = ahead.scaled(depth).after(last)

        view = replace(frame, velocity=progress.velocity)  # a copy, as the system will write to the frame
        best = reference.look(self._matcher, self._passes, view, guess, with_motion=False)
        for start in (best.pose, last):  # on from where that ended, and as if the camera had stopped
            if not best.is_sure:
                again = reference.look(self._matcher, self._passes, view, start, with_motion=False)
                best = max(best, again, key=lambda each: (each.found, each.agreement))
        pose = best.pose if best.found else guess
        self._steps.append(_Step(frame.timestamp, interval, pose.since(last).scaled(1 / depth)))
        return pose if best.found and progress.has_depth else None
