"""What every kind of input looks like to the sequence reader: channels of pictures, decoded on demand."""

from collections.abc import Callable, Generator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from droid_slam.errors import InputError
from droid_slam.inputs.calibration import Calibration

NANOSECONDS = 1e9
"""Per second."""


class UnreadableFrame(InputError):
    """One picture is empty or corrupt; the others may be fine."""


@dataclass(frozen=True)
class Picture:
    name: str  # for messages
    timestamp: float  # seconds, or its number where the channel has no time
    decode: Callable[[], np.ndarray]  # in the stored type: (H, W), or (H, W, 3) RGB


@dataclass(frozen=True, kw_only=True)
class Channel:
    """The pictures of one sensor, in order."""

    name: str
    pictures: Callable[[], Generator[Picture, None, None]]
    length: int | None = None
    timed: bool = True
    synchronised: bool = False
    """The times are stated, and on the clock of the recording's other channels."""
    paths: tuple[Path, ...] = ()
    """The files, where each picture is one."""


@dataclass(frozen=True, kw_only=True)
class Source:
    """All that an input offers. The parts are read only if the run turns out to need them."""

    layout: str
    left: Channel
    right: Callable[[], Channel] | None = None
    depth: Callable[[], Channel] | None = None
    depth_scale: float | None = None  # units per metre of integer depth
    usual_depth_scale: float | None = None  # likewise, where it is only the layout's custom
    calibration: Callable[[], Calibration | None] = lambda: None
    right_calibration: Callable[[], Calibration | None] = lambda: None
    imu: Callable[[], np.ndarray] | None = None  # (M, 7), as `Imu.samples`
    imu_files: tuple[Path, ...] = ()  # which may state its pose and noise
    notes: Callable[[], tuple[dict[str, bytes], dict[str, str]]] = lambda: ({}, {})
    """Once a video's first frame is read: that frame's side data by FFmpeg's names, and the stream's tags."""
    live: bool = False
    """It can be read only once, and may never end."""
    is_recording: Callable[[], bool] = lambda: False
    """Once a live source's first frame is read: whether it states its length, as a file behind a URL does."""
