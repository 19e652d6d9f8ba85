"""Cameras as they were calibrated, in the pixels of the input."""

import math
from dataclasses import dataclass
from typing import Literal

from droid_slam.errors import InputError

DISTORTION_LENGTHS = {"radtan": (0, 4, 5, 8), "fisheye": (4,)}


@dataclass(frozen=True)
class Camera:
    """A pinhole camera with OpenCV's distortion. The centre of the first pixel is (0, 0).

    `distortion` is k1 k2 p1 p2 [k3 [k4 k5 k6]] for "radtan", and k1 k2 k3 k4 for "fisheye" (equidistant).
    """

    fx: float
    fy: float
    cx: float
    cy: float
    distortion: tuple[float, ...] = ()
    model: Literal["radtan", "fisheye"] = "radtan"

    def __post_init__(self) -> None:
        if not all(map(math.isfinite, (*self.intrinsics, *self.distortion))) or min(self.fx, self.fy) <= 0:
            raise InputError("A camera needs finite numbers and positive focal lengths.")
        if len(self.distortion) not in DISTORTION_LENGTHS.get(self.model, ()):
            raise InputError(f"There is no {self.model} camera with {len(self.distortion)} distortion terms.")

    @property
    def intrinsics(self) -> tuple[float, float, float, float]:
        return self.fx, self.fy, self.cx, self.cy


@dataclass(frozen=True)
class StereoRig:
    """Two cameras. `right_to_left` is the right one's pose in the left's frame: metres, then qx qy qz qw."""

    left: Camera
    right: Camera
    right_to_left: tuple[float, ...]

    def __post_init__(self) -> None:
        pose = self.right_to_left
        if len(pose) != 7 or not all(map(math.isfinite, pose)) or not any(pose[3:]):
            raise InputError("A stereo rig's pose must be seven finite numbers: tx ty tz qx qy qz qw.")
        if pose[0] <= math.hypot(pose[1], pose[2]):
            raise InputError("The right camera of a stereo rig must lie to the right of the left one.")

    @classmethod
    def rectified(cls, camera: Camera, baseline: float) -> "StereoRig":
        """Two equal, parallel cameras `baseline` metres apart."""
        return cls(camera, camera, (baseline, 0.0, 0.0, 0.0, 0.0, 0.0, 1.0))
