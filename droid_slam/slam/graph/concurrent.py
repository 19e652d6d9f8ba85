"""Runs the backend on a second thread while the frontend tracks.

The thread works on a copy of the settled keyframes, and the tracking thread takes the result over
between two frames. So the two share no unknowns and need no locks.
"""

import time
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from threading import Event

import torch

from droid_slam.slam.graph.keyframes import KeyframeMap

_EVERY = 4  # settled keyframes between two rounds
_REST = 2.0  # times as long as the last round took


def background_thread(name: str) -> ThreadPoolExecutor:
    """One thread whose kernels leave cores to the caller's. Idle OpenMP threads would spin on them."""
    threads, executor = torch.get_num_threads(), ThreadPoolExecutor(1, f"droid-slam-{name}")

    def limit() -> None:
        torch.get_num_threads()  # or PyTorch would later give this thread the process's number again
        torch.set_num_threads(max(1, (threads - 1) // 2))

    executor.submit(limit).result()
    torch.set_num_threads(threads)  # for the threads that are yet to be made
    return executor


def adopt(keyframes: KeyframeMap, start: int, adjusted: KeyframeMap) -> None:
    """Take over an adjusted copy of the keyframes from `start` on. Those after it are carried along."""
    last = start + len(adjusted) - 1
    adjusted.rescale(keyframes.units_per_metre / adjusted.units_per_metre)
    growth = float((keyframes.disps[last] / adjusted.disps[-1]).median())
    newer = slice(last + 1, None)
    keyframes.move(
        newer, keyframes.poses[last], adjusted.poses[-1], 1 if keyframes.is_metric(last) else growth
    )
    old_name, new_name = keyframes.segments[last], adjusted.segments[-1]
    keyframes.segments[newer] = [new_name if name == old_name else name for name in keyframes.segments[newer]]
    keyframes.assign(start, adjusted)


class ConcurrentBackend:
    """Calls `adjust` once `first_at` keyframes have settled: all but the newest `left_out`."""

    def __init__(
        self,
        keyframes: KeyframeMap,
        adjust: Callable[[KeyframeMap], object],
        stop: Event,
        device: torch.device,
        *,
        first_at: int,
        left_out: int,
    ) -> None:
        self._map, self._adjust, self._stop, self._device = keyframes, adjust, stop, device
        self._thread = background_thread("backend")
        self._running: Future[KeyframeMap] | None = None
        self._first_at, self._due, self._left_out = first_at, first_at, left_out
        self._rested_at = 0.0
        self.rests = False
        """Whether to pause between rounds, as Python's one lock is wanted for a live camera."""

    def _work(self, copy: KeyframeMap) -> KeyframeMap:
        start = time.monotonic()
        with torch.inference_mode():
            self._adjust(copy)
        self._rested_at = start + (1 + _REST) * (time.monotonic() - start)
        return copy

    @property
    def is_idle(self) -> bool:
        return self._running is None

    def _adopt(self, adjusted: KeyframeMap) -> None:
        adjusted = adjusted.subset(range(len(adjusted)), self._map.device)
        adjusted.intrinsics, adjusted.readout = self._map.intrinsics, self._map.readout
        adopt(self._map, 0, adjusted)

    def collect(self, wait: bool = False) -> None:
        """Take over a finished pass. An error in the backend's thread is raised here."""
        if self._running is not None and (wait or self._running.done()):
            running, self._running = self._running, None
            self._adopt(running.result())

    def launch(self) -> None:
        """Begin a pass, if the thread is idle and there is enough that is new."""
        settled = len(self._map) - self._left_out
        self._due = min(self._due, max(settled + _EVERY, self._first_at))  # Keyframes may have been culled.
        is_rested = not self.rests or time.monotonic() >= self._rested_at
        if self._running is None and is_rested and settled >= self._due:
            self._due = settled + _EVERY
            self._running = self._thread.submit(self._work, self._map.subset(range(settled), self._device))

    def close(self) -> None:
        """Abandon the pass under way, and end the thread."""
        self._stop.set()
        self._thread.shutdown()
        self._stop.clear()
