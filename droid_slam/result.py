"""What a run gives back: plain arrays.

Poses are tx ty tz qx qy qz qw, camera-to-world, with x right, y down and z forward. Lengths are metres
where `Result.metric` is true, and otherwise share one arbitrary scale within each segment.
"""

from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from droid_slam.config import Config
from droid_slam.geometry.camera import Camera

Verdict = Literal["good", "doubtful", "failed"]


@dataclass(frozen=True, kw_only=True)
class Doubt:
    """A stretch of frames whose poses may be wrong."""

    first: int  # row in the trajectory
    last: int  # likewise, and included
    kind: str  # a short name for the cause, for programs
    cause: str  # a sentence
    advice: str  # a sentence that says what the user can do

    def __str__(self) -> str:
        return f"Frames {self.first} to {self.last}: {self.cause} {self.advice}"


@dataclass(frozen=True, kw_only=True)
class Keyframes:
    """The map: K undistorted, rectified views at the working size H x W."""

    frames: np.ndarray  # (K,) int64, each keyframe's row in the trajectory
    timestamps: np.ndarray  # (K,) float64
    poses: np.ndarray  # (K, 7) float64, camera-to-world of the rectified camera
    intrinsics: np.ndarray  # (4,) float64, fx fy cx cy in working pixels
    images: np.ndarray  # (K, H, W, 3) uint8, RGB
    disparities: np.ndarray  # (K, H, W) float32, inverse depth; 0 where unknown or masked
    confidence: np.ndarray  # (K, H/8, W/8) float32 in 0..1; 0.5 where depth is known to about a tenth
    segments: np.ndarray  # (K,) int64

    def __len__(self) -> int:
        return len(self.frames)


@dataclass(frozen=True, kw_only=True)
class Result:
    """A pose for each of the N frames that were fed, and the map."""

    timestamps: np.ndarray  # (N,) float64
    poses: np.ndarray  # (N, 7) float64, camera-to-world of the left camera as mounted
    tracked: np.ndarray  # (N,) bool; the other frames' poses are interpolated guesses
    segments: np.ndarray  # (N,) int64; how one segment lies relative to another is unknown
    keyframes: Keyframes
    intrinsics: np.ndarray  # (4,) float64, fx fy cx cy in input pixels, as given or as estimated
    metric: bool
    config: Config  # with the settings that were left open filled in
    warnings: tuple[str, ...] = ()
    counts: dict[str, int] = field(default_factory=dict)
    timings: dict[str, float] = field(default_factory=dict)  # seconds per stage

    # Results of the first release have none of the following.
    verdict: Verdict | None = None
    doubts: tuple[Doubt, ...] = ()
    revisions: tuple[str, ...] = ()  # what was tracked again with hindsight, and kept
    camera: Camera | None = None  # the left one in input pixels, as given or as estimated
    input_size: tuple[int, int] | None = None  # height and width
    view_rotation: np.ndarray | None = None  # (3, 3) from the left camera as mounted to the keyframes' views
    frame_intrinsics: np.ndarray | None = None  # (N, 4) like `intrinsics`, where the lens zooms
    overlay: np.ndarray | None = None  # bool, of the input's size: what is fixed to the camera, if anything
    moving: np.ndarray | None = None  # (N, H/8, W/8) bool: what moves by itself, in each frame's working view
    gravity: np.ndarray | None = None  # (3,) the unit vector that points down in the world, from an IMU
    saved_map: "Result | None" = None  # the one that was tracked in, whose segments' numbers are shared
    stand_ins: np.ndarray | None = None  # (N,) int64, if keyframes were culled on known ground: `stand_in`

    def stand_in(self, row: int) -> int:
        """The row whose keyframes show this frame's view: itself, or one from an earlier visit."""
        return row if self.stand_ins is None else int(self.stand_ins[row])

    def runs(self) -> list["Result"]:
        """The saved maps that this result extends, oldest first, and then itself: all of its map."""
        runs = [self]
        while (earlier := runs[0].saved_map) is not None:
            runs.insert(0, earlier)
        return runs
