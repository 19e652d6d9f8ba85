"""What a user may say about an input, beyond where it is."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from droid_slam.errors import InputError

MODES = ("mono", "stereo", "rgbd")
Mode = Literal["mono", "stereo", "rgbd"]
OWN_IMU = "auto"
LENSES = ("360", "flat")


@dataclass(frozen=True, kw_only=True)
class InputOptions:
    """What is left at None comes from the input itself."""

    calib: str | Path | None = None
    mode: Mode | None = None
    stride: int = 1
    start: int = 0
    """The first frame to use, counting from 0."""
    max_frames: int | None = None
    right: str | Path | None = None
    right_calib: str | Path | None = None
    baseline: float | None = None  # metres
    depth: str | Path | None = None
    depth_scale: float | None = None  # units per metre
    masks: str | Path | None = None
    invert_masks: bool = False
    topic: str | None = None
    """A bag's image topic. There, `right` and `depth` are topics too."""
    side_by_side: bool | None = None
    """Each frame holds the left view beside the right one."""
    keep_bars: bool = False
    """Black bars around the picture are not cropped."""
    keep_frames: bool = False
    """A camera or stream is made to wait for the tracker, so that no frame is dropped."""
    imu: str | Path | None = None
    """A file of samples, a bag's topic, or "auto" for the input's own. At None, no IMU is used."""
    imu_calib: str | Path | None = None
    lens: Literal["360", "flat"] | None = None
    """Whether the frames are equirectangular panoramas."""

    def __post_init__(self) -> None:
        if self.mode not in (None, *MODES):
            raise InputError(f"mode must be one of {', '.join(MODES)}, not {self.mode!r}.")
        if self.lens not in (None, *LENSES):
            raise InputError(f"lens must be one of {', '.join(LENSES)}, not {self.lens!r}.")
        if self.lens == "360" and (self.calib is not None or self.side_by_side):
            raise InputError("--lens 360 describes the whole frame: leave out --calib and --side-by-side.")
        for name in ("stride", "max_frames", "baseline", "depth_scale"):
            value = getattr(self, name)
            if value is not None and not 0 < value < math.inf:
                raise InputError(f"--{name.replace('_', '-')} must be above zero, not {value}.")
        if self.side_by_side and self.right is not None:
            raise InputError("--side-by-side and --right both give the right images: pass only one.")
        if self.imu_calib is not None and self.imu is None:
            raise InputError("--imu-calib describes an IMU, which is used only with --imu.")
        if self.start < 0:
            raise InputError(f"The first frame must be 0 or later, not {self.start}.")
