"""One sequence through the tracker, under a protocol. Nothing here sees ground truth."""

import time
from collections.abc import Collection, Generator, Iterator
from dataclasses import dataclass, replace

import cv2
import numpy as np
from tqdm import tqdm

from droid_slam.config import Config
from droid_slam.evaluation.protocols import Protocol
from droid_slam.evaluation.recordings import Recording
from droid_slam.evaluation.trajectory import Trajectory
from droid_slam.geometry.camera import Camera, StereoRig
from droid_slam.geometry.rectify import source_pixels
from droid_slam.geometry.zoom import Zoom
from droid_slam.hindsight.review import Review
from droid_slam.inputs.calibration import Calibration
from droid_slam.inputs.layouts import tartanair
from droid_slam.inputs.prefetch import read_ahead
from droid_slam.inputs.sequence import Frame, Sequence


@dataclass(frozen=True)
class Tracking:
    """How a run went, apart from its poses."""

    frames: int
    lost: int
    segments: int
    seconds: float


class Crop:
    """Undistorts and resizes frames to a little more than `size` (H, W), then cuts that `margin` off."""

    def __init__(
        self, camera: Camera, input_size: tuple[int, int], size: tuple[int, int], margin: tuple[int, int]
    ) -> None:
        (height, width), (top, left) = size, margin
        x, y = (width + 2 * left) / input_size[0], (height + 2 * top) / input_size[1]
        self.camera = Camera(
            camera.fx * x,
            camera.fy * y,
            (camera.cx + 0.5) * x - 0.5 - left,
            (camera.cy + 0.5) * y - 0.5 - top,
        )
        self._maps = source_pixels(camera, np.eye(3), np.array(self.camera.intrinsics), size)

    def __call__(self, frame: Frame) -> Frame:
        x, y = self._maps
        depth = None if frame.depth is None else cv2.remap(frame.depth, x, y, cv2.INTER_NEAREST)
        return replace(frame, image=cv2.remap(frame.image, x, y, cv2.INTER_LINEAR), depth=depth)


@dataclass(frozen=True)
class _CroppedClip:
    sequence: Sequence
    crop: Crop

    def frames_at(self, indices: Collection[int]) -> Generator[Frame, None, None]:
        return (self.crop(frame) for frame in self.sequence.frames_at(indices))

    def sample(self, count: int) -> Iterator[Frame]:
        return map(self.crop, self.sequence.sample(count))

    def within_reach(self) -> range:
        return self.sequence.within_reach()

    def stated_zoom(self) -> Zoom | None:
        return None


def _camera(recording: Recording, sequence: Sequence) -> tuple[Camera | StereoRig | None, bool]:
    """The camera, and whether it is more than a guess."""
    if not sequence.calibrated and recording.benchmark == "tartanair":
        # The monocular test sequences are bare folders of images.
        return Calibration(Camera(*tartanair.INTRINSICS), tartanair.SIZE).camera_for(sequence.size), True
    return sequence.camera, sequence.calibrated


def track(
    recording: Recording, sequence: Sequence, config: Config, protocol: Protocol
) -> tuple[Trajectory, Tracking]:
    """A pose for every frame of `sequence`, which holds those to be scored. `config` is final."""
    started = time.perf_counter()
    camera, calibrated = _camera(recording, sequence)
    config = replace(config, solve_focal=config.solve_focal or not calibrated)
    crop = None
    if any(protocol.margin) and isinstance(camera, Camera) and config.image_size:
        crop = Crop(camera, sequence.size, config.image_size, protocol.margin)
        camera = crop.camera
    step = protocol.stride if protocol.score_skipped else 1

    def frames(fed: bool) -> Generator[Frame, None, None]:
        """Those that the tracker is fed, or those in between."""
        with read_ahead(map(crop, sequence) if crop else sequence) as decoded:
            for frame in tqdm(decoded, recording.name, sequence.length, leave=False, disable=None):
                if fed == (frame.index % step == 0):
                    yield frame

    review = Review(camera, config, _CroppedClip(sequence, crop) if crop else sequence)
    with review.best:
        for frame in frames(fed=True):
            review.best.feed(frame)
        result = review.finish()
        timestamps, poses = list(result.timestamps), list(result.poses)
        if step > 1:
            for frame in frames(fed=False):
                timestamps.append(frame.timestamp)
                poses.append(review.best.locate(frame.timestamp, frame.image))
    return Trajectory(np.array(timestamps), np.array(poses)).in_order(), Tracking(
        frames=len(timestamps),
        lost=int(np.count_nonzero(~result.tracked)),
        segments=len(np.unique(result.segments[result.tracked])),
        seconds=time.perf_counter() - started,
    )
