"""Decoding on another thread, a few frames ahead of the tracker."""

import threading
import time
from collections import deque
from collections.abc import Generator, Iterable, Iterator
from contextlib import contextmanager
from typing import TypeVar

from droid_slam.inputs.frames import Frame

Item = TypeVar("Item")

FRAMES_AHEAD = 4
_PATIENCE_SECONDS = 1.0


class Pace:
    """Of a source that does not wait for the tracker. `dropped` counts the frames that were never tracked.

    A stream comes in bursts, so its frames are due by their timestamps. A camera's are due as they come.
    """

    def __init__(self, in_bursts: bool) -> None:
        self.dropped = 0
        self._in_bursts = in_bursts
        self._start: float | None = None

    def until_due(self, frame: Frame) -> float:
        """Seconds, counting from when the first frame was asked about."""
        start = time.monotonic() - frame.timestamp
        self._start = start if self._start is None else self._start
        return max(0.0, self._start - start) if self._in_bursts else 0.0


@contextmanager
def read_ahead(
    items: Iterable[Item], count: int = FRAMES_AHEAD, pace: Pace | None = None
) -> Iterator[Iterator[Item]]:
    """Starts at once. An error reaches the consumer after the items that came before it.

    With a `pace` the items are frames, and one that is due pushes out the oldest of `count` that wait.
    """
    ready: deque[tuple[Item] | BaseException | None] = deque()
    change, stopped = threading.Condition(), threading.Event()

    def put(message: tuple[Item] | BaseException | None) -> None:
        with change:
            if isinstance(message, tuple):
                patience = pace.until_due(message[0]) if pace else None  # type: ignore[arg-type]
                if not change.wait_for(lambda: len(ready) < count or stopped.is_set(), patience) and pace:
                    ready.popleft()
                    pace.dropped += 1
            ready.append(message)
            change.notify_all()

    def produce() -> None:
        try:
            iterator = iter(items)
            for item in iterator:
                put((item,))
                if stopped.is_set():
                    break
            if isinstance(iterator, Generator):
                iterator.close()
            put(None)
        except BaseException as error:
            put(error)

    def take() -> tuple[Item] | BaseException | None:
        with change:
            change.wait_for(lambda: ready)
            change.notify_all()
            return ready.popleft()

    def consume() -> Iterator[Item]:
        while (message := take()) is not None:
            if isinstance(message, BaseException):
                raise message
            yield message[0]

    # A daemon, so that a stalled stream cannot keep the process alive.
    thread = threading.Thread(target=produce, name="read-ahead", daemon=True)
    thread.start()
    try:
        yield consume()
    finally:
        with change:
            stopped.set()
            change.notify_all()
        thread.join(_PATIENCE_SECONDS)
