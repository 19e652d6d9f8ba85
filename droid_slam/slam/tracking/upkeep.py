"""Keeps a long video's map small, behind the frontend: closes loops, and culls or shelves keyframes."""

from threading import Event

import torch

from droid_slam.slam.graph.frame import Frame
from droid_slam.slam.graph.system import System
from droid_slam.slam.graph.window import CULLED_FROM_END
from droid_slam.slam.places.loops import LoopCloser
from droid_slam.slam.tracking.culling import Culler
from droid_slam.slam.tracking.frontend import RECONSIDERED, Frontend
from droid_slam.spill import Shelf

_BEHIND_WINDOW = 4  # keyframes, by which no edge of the frontend reaches further back
_LOOPS_FROM, _LOOPS_EVERY, _LOOPS_SHARE = (
    128,
    32,
    8,
)  # keyframes; or each time that the map grows by an eighth
_SHELVED_FROM, _SHELVED_BEHIND = 150, 64  # keyframes


class Upkeep:
    def __init__(self, system: System, loops: LoopCloser) -> None:
        self._system, self._map, self._loops = system, system.map, loops
        self._culler = Culler(system.map, system.trajectory, system.matcher, system.schedule, loops)
        # An IMU's velocities and biases belong to each keyframe, so there none is like another.
        self._culls = system.parts.assumptions.culls and system.parts.inertial is None
        self._loops_due = _LOOPS_FROM
        self._shelf, self._shelved_row = Shelf(), -1

    def _shelve(self, frame: Frame) -> None:
        """Its pictures are needed again only at the end."""
        frame.pooled = None
        frame.image = self._shelf.put(frame.image)
        frame.greys = {
            density: torch.from_numpy(self._shelf.put(grey.numpy())) if grey.is_cpu else grey
            for density, grey in frame.greys.items()
        }
        if frame.ignored is not None:
            frame.ignored = self._shelf.put(frame.ignored)
        if frame.right is not None:
            self._shelve(frame.right)

    def _cull(self, end: int, frontend: Frontend) -> None:
        system, keyframes = self._system, self._map

        def remove(culled: range) -> None:
            old_names = keyframes.submaps[: culled.start] + keyframes.submaps[culled.stop :]
            frontend.cull_run(culled)
            names = zip(old_names, keyframes.submaps, strict=True)
            system.submaps_with_depth = {new for old, new in names if old in system.submaps_with_depth}
            system.counts["culled"] = system.counts.get("culled", 0) + len(culled)

        with system.timed("culling"):
            system.trajectory.fill(keyframes.frames[end].row)
            self._culler.cull(end, remove)

    def tidy(self, frontend: Frontend) -> None:
        """Between two frames, while the frontend is settled and no other thread works on the map."""
        system, keyframes = self._system, self._map
        if self._culls and len(keyframes) >= self._loops_due and not system.parts.asynchronous:
            # Known ground is found by geometry, so drift must not hide it until the end.
            self._loops_due = len(keyframes) + max(_LOOPS_EVERY, len(keyframes) // _LOOPS_SHARE)
            with system.timed("backend"):
                system.counts["loops"] += self._loops.close(keyframes, Event(), RECONSIDERED)
        end = len(keyframes) - system.schedule.frontend_window - _BEHIND_WINDOW
        if self._culls and self._culler.is_due(end):
            self._cull(end, frontend)

    def shelve(self) -> None:
        keyframes = self._map
        first = max(_SHELVED_FROM, keyframes.index_of(self._shelved_row) + 1)
        for frame in keyframes.frames[first:-_SHELVED_BEHIND]:
            self._shelve(frame)
            self._shelved_row = frame.row

    def finish(self, frontend: Frontend) -> None:
        """A video that ends on known ground has no more use for the window's keyframes either."""
        if self._culler.is_retracing and frontend.is_settled:
            self._cull(len(self._map) - CULLED_FROM_END, frontend)
