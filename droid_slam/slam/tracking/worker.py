"""Keeps a live camera's thread free: the system tracks on a thread of its own, some frames behind."""

import time
from collections import deque
from collections.abc import Iterator
from concurrent.futures import Future, wait
from contextlib import contextmanager
from threading import Event

import numpy as np
import torch

from droid_slam.geometry.motion import Motion
from droid_slam.slam.graph.concurrent import background_thread
from droid_slam.slam.graph.frame import Frame
from droid_slam.slam.tracking.live import LiveOdometry, Progress
from droid_slam.slam.tracking.system import DefaultSystem

_MAX_BACKLOG, _PATIENT_BACKLOG = 30, 8  # frames: from a live camera, and from any other caller
_MIN_PACE_FRAMES, _PACE_FRAMES = 5, 30  # over which the caller's pace is judged
_IDLE_SECONDS = 0.004  # between calls; a caller with less is reading a file, and loses nothing by waiting
_CLOCK_TOLERANCE = 0.2  # of the time that the timestamps span


@contextmanager
def _on_one_core() -> Iterator[None]:
    """PyTorch's threads wait for each other, and the other cores are busy."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(threads)


class Pace:
    """Tells a camera from a file, by when the frames come."""

    def __init__(self) -> None:
        self._calls: deque[tuple[float, float, float]] = deque(maxlen=_PACE_FRAMES)  # arrival, stamp, idle
        self._returned: float | None = None
        self.is_live = False
        """Whether the frames have come just as fast as their timestamps say."""

    @contextmanager
    def call(self, timestamp: float) -> Iterator[None]:
        """Around all that the caller's thread does for a frame."""
        now = time.monotonic()
        self._calls.append((now, timestamp, 0.0 if self._returned is None else now - self._returned))
        start, span = self._calls[0][0], timestamp - self._calls[0][1]
        if len(self._calls) >= _MIN_PACE_FRAMES and not self.is_hasty:
            self.is_live |= abs(now - start - span) < _CLOCK_TOLERANCE * span
        yield
        self._returned = time.monotonic()

    @property
    def is_hasty(self) -> bool:
        """Whether the next frame is always ready at once."""
        return sum(idle for *_, idle in self._calls) <= _IDLE_SECONDS * len(self._calls)


class Worker:
    """Only the caller's thread calls this. Before it reads the system, it must `wait`."""

    def __init__(self, system: DefaultSystem, may_drop: bool) -> None:
        self.pace = Pace()
        self._system, self._may_drop = system, may_drop
        self._odometry = LiveOdometry(system.matcher, system.schedule.coarse_alignment, 4 * _MAX_BACKLOG)
        self._thread = background_thread("frontend")
        self._backlog: deque[Future[None]] = deque()
        self._failed = Event()
        self._progress: Progress | None = None
        self._samples: list[np.ndarray] = []
        self.live: tuple[Motion | None, float] | None = None
        """The newest frame's world-to-camera pose, if found, and the units per metre; None if the system
        has caught up, and knows better."""

    def _track(self, frame: Frame, samples: list[np.ndarray]) -> None:
        if self._failed.is_set():
            return
        try:
            with torch.inference_mode():
                if inertial := self._system.parts.inertial:
                    for some in samples:
                        inertial.add(some)
                self._system.track(frame)
                self._progress = self._system.progress()
        except BaseException:
            self._failed.set()
            raise

    def _collect(self, most: int) -> None:
        """Wait until at most so many frames are left. An error of the system's is raised here."""
        while self._backlog and (len(self._backlog) > most or self._backlog[0].done()):
            if (error := self._backlog.popleft().exception()) is not None:
                self.wait()
                self._backlog.clear()
                self._failed.clear()
                raise error

    def _find(self, frame: Frame, progress: Progress | None) -> tuple[Motion | None, float] | None:
        if progress is None:
            return None, 1.0
        with _on_one_core():
            pose = self._odometry.find(frame, progress)
        # Only a camera is better served by no pose than by a late one, and not if an IMU can carry it on.
        if pose is None and progress.has_depth and (not self.pace.is_live or self._system.parts.inertial):
            return None
        return pose, progress.reference.units_per_metre

    def offer(self, frame: Frame, samples: np.ndarray | None) -> bool:
        """Returns whether the frame will be tracked. `samples` are the IMU's since the frame before."""
        self._samples += [] if samples is None else [samples]
        if is_live := self.pace.is_live:
            self._system.spare_the_caller()
            self._collect(_MAX_BACKLOG if self._may_drop else _MAX_BACKLOG - 1)
        else:
            self._collect(_PATIENT_BACKLOG - 1)
        self.live = None
        if is_live or not self.pace.is_hasty:
            self.live = self._find(frame, self._progress)
        if len(self._backlog) >= _MAX_BACKLOG:
            self._system.counts["dropped"] = self._system.counts.get("dropped", 0) + 1
            return False
        self._backlog.append(self._thread.submit(self._track, frame, self._samples))
        self._samples = []
        return True

    def settle(self) -> None:
        """After `offer`: without a `live` pose, wait for the system's own."""
        if self.live is None:
            self.finish()

    def wait(self) -> None:
        wait(self._backlog)

    def finish(self) -> None:
        """`wait`, and raise the system's error if it had one."""
        self._collect(0)

    def close(self) -> None:
        self._thread.shutdown()
