"""Any frame of a video that has been read through once, without decoding all those before it again."""

from bisect import bisect_right
from collections.abc import Callable, Generator, Sequence
from contextlib import suppress
from typing import NamedTuple

import av

from droid_slam.inputs.source import UnreadableFrame
from droid_slam.inputs.video_geometry import Orientation

_Opener = Callable[[], tuple[av.container.InputContainer, av.VideoStream]]


class Entry(NamedTuple):
    """What the first reading found of a frame."""

    pts: int
    is_key: bool
    time: float
    orientation: Orientation


class Seeker:
    """The entries' `pts` must rise. `open_video` opens the video anew each time."""

    def __init__(self, name: str, open_video: _Opener, entries: Sequence[Entry]) -> None:
        self._name, self._open, self._entries = name, open_video, entries
        self._keys = sorted({0, *(index for index, entry in enumerate(entries) if entry.is_key)})
        self._frames: Generator[av.VideoFrame, None, None] | None = None
        self._last: tuple[int, av.VideoFrame] | None = None

    def _from(self, key: int) -> Generator[av.VideoFrame, None, None]:
        container, stream = self._open()
        with container, suppress(av.FFmpegError, OSError):
            if key:
                container.seek(self._entries[key].pts, stream=stream)
            yield from container.decode(stream)

    def _advance(self, index: int) -> av.VideoFrame | None:
        pts = self._entries[index].pts
        frame = next((each for each in self._frames or () if each.pts is None or each.pts >= pts), None)
        return frame if frame is not None and frame.pts == pts and not frame.is_corrupt else None

    def frame(self, index: int) -> av.VideoFrame:
        if self._last and self._last[0] == index:
            return self._last[1]
        place = bisect_right(self._keys, index) - 1
        is_near = self._last is not None and self._keys[place] - 1 <= self._last[0] < index
        frame = self._advance(index) if is_near else None
        # Some containers land after the time that is sought, and some cannot seek at all.
        for key in dict.fromkeys((self._keys[place], self._keys[max(0, place - 1)], 0)):
            if frame is None:
                self._frames = self._from(key)
                frame = self._advance(index)
        self._last = None if frame is None else (index, frame)
        if frame is None:
            raise UnreadableFrame(f"frame {index} of {self._name} could not be read a second time.")
        return frame
