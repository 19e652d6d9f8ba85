"""Video files and streams, with their own timestamps, as a player shows them."""

import logging
import re
from collections.abc import Callable, Generator, Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import av
import cv2
import numpy as np

from droid_slam.errors import InputError
from droid_slam.inputs.calibration import Calibration
from droid_slam.inputs.images import MAX_PIXELS, check_pixels
from droid_slam.inputs.source import Channel, Picture, Source
from droid_slam.inputs.video_colour import ColourConverter
from droid_slam.inputs.video_geometry import (
    Orientation,
    deinterlaced,
    describes_stored_pixels,
    orientation_of,
    side_data_of,
    square_size,
)
from droid_slam.inputs.video_seeking import Entry, Seeker

STREAM_TIMEOUT_SECONDS = 20.0
FALLBACK_RATE = 30.0
"""Frames per second, where a video states neither times nor a rate."""
MISSING_SECONDS = 0.5
"""How much sooner than announced a video may end without a warning."""
MAX_PIXEL_ASPECT = 4.0
"""Beyond this either way, the stated shape of a pixel is taken for a mistake."""

_SECRETS = re.compile(r"(?<=://)[^/]*@|\?.*")
_TEXT_AS_VIDEO = ("ansi", "bintext", "xbin", "idf")  # FFmpeg will draw a text file as a film
# Before 19, PyAV refuses a file whose tags are not UTF-8 unless told otherwise; since, it has no such option.
_ANY_METADATA: dict[str, Any] = (
    {"metadata_errors": "ignore"} if int(av.__version__.split(".")[0]) < 19 else {}
)

logger = logging.getLogger(__name__)


class _Video:
    def __init__(self, address: str, live: bool, calibration: Calibration | None) -> None:
        is_url = "://" in address
        self.name = _SECRETS.sub("", address) if is_url else address
        # In a relative name, FFmpeg takes what comes before a colon for a protocol.
        self._address = address if is_url else str(Path(address).absolute())
        self._live, self._calibration = live, calibration
        self.notes: tuple[dict[str, bytes], dict[str, str]] = {}, {}
        self.has_length = False
        self._is_sound = not live
        self._again: Callable[[], Iterator[Picture]] | None = None

    def open(self) -> av.container.InputContainer:
        try:
            timeout = STREAM_TIMEOUT_SECONDS if self._live else None
            container = av.open(self._address, timeout=timeout, **_ANY_METADATA)
        except (av.FFmpegError, OSError) as error:
            if isinstance(error, av.InvalidDataError | av.EOFError):
                raise InputError(f"{self.name} is not a video, or was cut off before its index.") from error
            raise InputError(f"{self.name} cannot be opened: {error.strerror}.") from error
        try:
            self.stream(container)
        except InputError:
            container.close()
            raise
        return container

    def stream(self, container: av.container.InputContainer) -> av.VideoStream:
        stream = container.streams.best("video")
        if not isinstance(stream, av.VideoStream) or not stream.codec_context:
            raise InputError(f"{self.name} holds no video that can be decoded.")
        if stream.codec_context.name in _TEXT_AS_VIDEO:
            raise InputError(f"{self.name} is not a video.")
        check_pixels(stream.codec_context.width, stream.codec_context.height, self.name)
        stream.codec_context.options = {"max_pixels": str(MAX_PIXELS)}
        return stream

    def _decoded(
        self, container: av.container.InputContainer, stream: av.VideoStream
    ) -> Iterator[av.VideoFrame]:
        packets = damaged = 0
        end, broken = 0.0, False
        try:
            for packet in container.demux():  # the sound too, which counts towards the duration
                if packet.pts is not None and packet.time_base:
                    end = max(end, float((packet.pts + (packet.duration or 0)) * packet.time_base))
                if packet.stream is not stream:
                    continue
                packets += packet.size > 0
                try:
                    yield from stream.decode(packet)
                except av.FFmpegError:
                    damaged += 1
        except (av.FFmpegError, OSError):
            broken = True
            with suppress(av.FFmpegError):
                yield from stream.decode(None)
        announced = (container.duration or 0) / av.time_base
        is_short = packets < stream.frames if stream.frames else end < announced - MISSING_SECONDS
        self._is_sound &= not (broken or damaged)
        if broken or is_short:
            logger.warning(f"{self.name} is cut short after {end:.2f} s; using what could be read.")
        if damaged:
            logger.warning(f"Skipped {damaged} corrupt frames of {self.name}.")

    def _timed(
        self, container: av.container.InputContainer, stream: av.VideoStream
    ) -> Iterator[tuple[av.VideoFrame, tuple[float, Orientation]]]:
        interval = 1 / float(stream.guessed_rate or FALLBACK_RATE)
        time, orientation = None, Orientation()
        for frame in self._decoded(container, stream):
            if time is None:
                self.notes = side_data_of(frame), dict(stream.metadata)
            # Some formats store no times, and joined recordings start theirs again.
            if frame.pts is not None and (time is None or frame.time > time):
                time = frame.time
            else:
                self._is_sound = False
                time = 0.0 if time is None else time + interval
            orientation = orientation_of(frame) or orientation  # A codec may state it only once.
            self._is_sound &= not (frame.interlaced_frame or frame.is_corrupt)
            yield frame, (time, orientation)

    def _pixel_aspect(self, stream: av.VideoStream, frame: av.VideoFrame, orientation: Orientation) -> float:
        """By how much the frames are to be widened. The container overrules the codec, as in a player."""
        aspect = float(stream.sample_aspect_ratio or stream.codec_context.sample_aspect_ratio or 1)
        size = (frame.width, frame.height)
        if not 1 / MAX_PIXEL_ASPECT <= aspect <= MAX_PIXEL_ASPECT:
            logger.warning(f"{self.name} says its pixels are {aspect:.3g} times as wide as high; taking 1.")
            return 1.0
        if self._calibration and describes_stored_pixels(self._calibration, size, aspect, orientation):
            return 1.0
        check_pixels(*square_size(size, aspect), self.name)
        return aspect

    def _sought(self, entries: list[Entry], tags: tuple[int, int], aspect: float) -> Iterator[Picture]:
        seeker = Seeker(self.name, lambda: (container := self.open(), self.stream(container)), entries)
        convert = ColourConverter(self.name)

        def colours(index: int) -> np.ndarray:
            return convert(seeker.frame(index), *tags)

        for index, entry in enumerate(entries):
            decode = partial(_shown, partial(colours, index), aspect, entry.orientation)
            yield Picture(f"frame {index} of {self.name}", entry.time, decode)

    def pictures(self) -> Generator[Picture, None, None]:
        """Frames depend on one another, so all are decompressed; only those asked for become RGB.

        Once a sound file has been read to its end, later readings seek the frames that are asked for.
        """
        if self._again:
            yield from self._again()
            return
        convert, aspect, entries, tags = ColourConverter(self.name), None, [], set()
        with self.open() as container:
            stream = self.stream(container)
            codec, self.has_length = stream.codec_context, bool(container.duration or stream.frames)
            for index, (frame, (time, orientation)) in enumerate(
                deinterlaced(self._timed(container, stream))
            ):
                aspect = aspect or self._pixel_aspect(stream, frame, orientation)
                colours = partial(convert, frame, codec.color_primaries, codec.color_trc)
                if self._is_sound and frame.pts is not None:
                    entries.append(Entry(frame.pts, bool(frame.key_frame), time, orientation))
                    tags.add((codec.color_primaries, codec.color_trc))
                yield Picture(
                    f"frame {index} of {self.name}", time, partial(_shown, colours, aspect, orientation)
                )
        if self._is_sound and aspect and len(tags) == 1:
            self._again = partial(self._sought, entries, tags.pop(), aspect)


def _shown(colours: Callable[[], np.ndarray], pixel_aspect: float, orientation: Orientation) -> np.ndarray:
    pixels = colours()
    size = square_size((pixels.shape[1], pixels.shape[0]), pixel_aspect)
    if size[0] != pixels.shape[1]:
        pixels = cv2.resize(
            pixels, size, interpolation=cv2.INTER_CUBIC if pixel_aspect > 1 else cv2.INTER_AREA
        )
    return orientation.apply(pixels)


def open_video(address: str, live: bool, calibration: Calibration | None = None) -> Source:
    """A `live` video is opened only once, when its frames are first asked for.

    Pixels are made square, unless the user's `calibration` describes them as they are stored.
    """
    video, length = _Video(address, live, calibration), None
    if not live:
        with video.open() as container:
            length = video.stream(container).frames or None
    channel = Channel(name=video.name, pictures=video.pictures, length=length)
    return Source(
        layout="stream" if live else "video",
        left=channel,
        notes=lambda: video.notes,
        live=live,
        is_recording=lambda: video.has_length,
    )
