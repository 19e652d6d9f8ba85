"""Frames that can be read more than once."""

from collections.abc import Collection, Generator, Iterable, Sequence
from typing import Protocol

from droid_slam.geometry.zoom import Zoom
from droid_slam.inputs.frames import Frame


class Clip(Protocol):
    def frames_at(self, indices: Collection[int]) -> Generator[Frame, None, None]:
        """The frames with these values of `Frame.index`, in order."""

    def sample(self, count: int) -> Iterable[Frame]:
        """Up to `count` frames, spread over the clip."""

    def within_reach(self) -> Sequence[int]:
        """`Frame.index` of the frames from which a sample is taken."""

    def stated_zoom(self) -> Zoom | None:
        """Each frame's focal length over the camera's, where the files state different ones."""


class ClipInMemory:
    def __init__(self, frames: Sequence[Frame]) -> None:
        self._frames = frames

    def frames_at(self, indices: Collection[int]) -> Generator[Frame, None, None]:
        wanted = set(indices)
        return (frame for frame in self._frames if frame.index in wanted)

    def sample(self, count: int) -> list[Frame]:
        places = {(len(self._frames) - 1) * step // (count - 1) for step in range(count)}
        return [self._frames[place] for place in sorted(places)]

    def within_reach(self) -> list[int]:
        return [frame.index for frame in self._frames]

    def stated_zoom(self) -> None:
        return None
