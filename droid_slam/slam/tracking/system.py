"""The default system, frame by frame."""

import math
from collections import deque
from collections.abc import Iterable
from dataclasses import replace

from torch import Tensor

from droid_slam.geometry.motion import Motion
from droid_slam.process import return_free_memory
from droid_slam.slam.graph.concurrent import ConcurrentBackend
from droid_slam.slam.graph.frame import Frame
from droid_slam.slam.graph.relative_pose import RelativePose, resolve
from droid_slam.slam.graph.system import Parts, System
from droid_slam.slam.graph.trajectory import Trajectory
from droid_slam.slam.graph.window import CULLED_FROM_END
from droid_slam.slam.tracking.backend import Backend
from droid_slam.slam.tracking.filler import Filler
from droid_slam.slam.tracking.frontend import RECONSIDERED, Frontend
from droid_slam.slam.tracking.live import Progress
from droid_slam.slam.tracking.odometry import Odometry, find_later, has_texture
from droid_slam.slam.tracking.presets import Preset
from droid_slam.slam.tracking.reference import TrackingResult
from droid_slam.slam.tracking.upkeep import Upkeep

_PATIENCE = 3  # textured frames that cannot be found, before a new submap begins
_CONCURRENT_FROM = 12  # settled keyframes


class DefaultSystem(System):
    schedule: Preset

    def __init__(self, parts: Parts, preset: Preset) -> None:
        super().__init__(parts)
        spacing = parts.assumptions.keyframe_spacing
        self.schedule = preset = replace(
            preset,
            warmup=round(preset.warmup / spacing),
            filter_thresh=spacing * preset.filter_thresh,
            keyframe_thresh=spacing * preset.keyframe_thresh,
        )
        self.trajectory = Trajectory(self.map, Filler(self.map, self.matcher, preset))
        self._odometry = Odometry(self.map, self.matcher, preset, parts.inertial)
        self._frontend = Frontend(parts, self.matcher, preset)
        self._backend = Backend(
            parts.make_matcher(parts.backend_device),
            preset,
            self._stop,
            self.counts,
            solves_focal=parts.solves_focal,
            whole=parts.inertial is not None,
        )
        self._upkeep = Upkeep(self, self._backend.loops)
        self._misses: list[Frame] = []
        self._skipped: deque[Frame] = deque(maxlen=_PATIENCE)  # missed, after which tracking went on
        self._last_found_row = -1
        if parts.asynchronous:
            self._concurrent = ConcurrentBackend(
                self.map,
                lambda copy: self._backend.run(copy, preset.backend[:1]),
                self._stop,
                parts.backend_device,
                first_at=_CONCURRENT_FROM,
                left_out=RECONSIDERED,
            )

    def track(self, frame: Frame) -> None:
        self._tidy()
        if not len(self.map):
            if has_texture(frame):
                self._add_keyframe(frame, Motion())
            return

        tracked = self._find(frame)
        if not tracked.found:
            self._miss(frame)
            return
        self._skipped += self._misses
        self._misses.clear()
        if self._frontend.needs(frame, tracked):
            self._add_keyframe(frame, tracked.pose, tracked.agreement)
        else:
            where = self._odometry.reference.relative(tracked.pose)
            self._found(frame, where)
            with self.timed("filler"):
                self.trajectory.hold(frame, where)

    def _tidy(self) -> None:
        """Between two frames: take over the backend's pass, keep the map small, and begin the next pass."""
        self._collect()
        self._upkeep.shelve()
        if self._frontend.is_settled and (self._concurrent is None or self._concurrent.is_idle):
            self._upkeep.tidy(self._frontend)
            if self._concurrent is not None:
                self._concurrent.launch()

    def pose(self, row: int) -> Tensor | None:
        return self._odometry.latest() if row == self._last_found_row and self._frontend.has_depth else None

    def spare_the_caller(self) -> None:
        """From now on, the backend's thread pauses between its rounds."""
        if self._concurrent is not None:
            self._concurrent.rests = True

    def progress(self) -> Progress | None:
        return self._odometry.progress(self._frontend.has_depth) if len(self.map) else None

    def _found(self, frame: Frame, where: RelativePose) -> None:
        self._odometry.remember(frame, where)
        self._last_found_row = frame.row

    def _promote_last_frame(self) -> bool:
        """Make the last frame that was found a keyframe, unless it is one."""
        if (last := self.trajectory.take(self._last_found_row)) is not None:
            self._add_keyframe(last[0], Motion(*resolve(self.map, [last[1]])[0].tolist()))
        return last is not None

    def _find(self, frame: Frame) -> TrackingResult:
        with self.timed("odometry"):
            tracked = self._odometry.find(frame)
        # The frame before is nearer than the keyframe, and may bridge the gap.
        return self._find(frame) if not tracked.found and self._promote_last_frame() else tracked

    def _miss(self, frame: Frame) -> None:
        if has_texture(frame):
            self._misses.append(frame)
        if len(self._misses) >= _PATIENCE:
            first, *others = self._misses
            self._misses = []
            self._frontend.close()
            self._frontend = Frontend(self.parts, self.matcher, self.schedule)
            self._add_keyframe(first, self._odometry.expected(first.timestamp))
            self._odometry.forget_motion()
            for other in others:
                self.track(other)

    def _retry_skipped(self) -> None:
        """Once two keyframes follow a skipped frame, their depth is known and may show where it was."""
        while self._skipped and len(self.map) > 2 and self._skipped[0].row < self.map.frames[-2].row:
            frame = self._skipped.popleft()
            if (where := find_later(self.map, self.matcher, self.schedule, frame)) is not None:
                self.trajectory.hold(frame, where)

    def _add_keyframe(self, frame: Frame, pose: Motion, agreement: float = 0.0) -> None:
        keyframes, frontend = self.map, self._frontend
        with self.timed("frontend"):
            frontend.add(frame, keyframes.intrinsics.new_tensor(pose), agreement)
            self._found(frame, RelativePose.at(frame.row))
            index = frontend.redundant()
            if index is not None and keyframes.frames[index].row > self.trajectory.last_reference_row:
                self.trajectory.demote(index)
                frontend.cull(index)
        self._retry_skipped()
        # Until a start is settled, the parallax that it saw may turn out to be none.
        (self.submaps_with_depth.add if frontend.has_depth else self.submaps_with_depth.discard)(
            keyframes.submaps[-1]
        )
        if (inertial := self.parts.inertial) and frontend.started and inertial.is_due:
            with self.timed("imu"):
                self._collect(wait=True)
                inertial.adjust(keyframes)
        if frontend.is_settled and len(keyframes) >= CULLED_FROM_END:
            with self.timed("filler"):
                self.trajectory.fill(keyframes.frames[-CULLED_FROM_END].row)

    def adjust(self, count: int) -> None:
        if self.submaps_with_depth:
            with self._on_backend_device() as keyframes:
                edges = self._backend.run(keyframes, self.schedule.backend, self.parts.calibration)
                if self.parts.inertial:
                    self.parts.inertial.adjust(keyframes, edges)
        elif self.parts.inertial:
            self.parts.inertial.adjust(self.map)

    def finish(self, frames: Iterable[Frame] | None = None) -> None:
        with self.timed("backend"):
            self._collect(wait=True)
        self.close()
        # The last frames are better placed between two keyframes, and a short clip may need the second.
        self._promote_last_frame()
        self._upkeep.finish(self._frontend)
        self._frontend.close()
        return_free_memory()
        self.adjust(len(self.schedule.backend))
        with self.timed("filler"):
            self.trajectory.fill(math.inf)
        return_free_memory()
