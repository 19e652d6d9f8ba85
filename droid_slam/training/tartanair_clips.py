"""Clips of TartanAir: paths through a trajectory's frame distances, with the paper's augmentation."""

from pathlib import Path

import cv2
import numpy as np
from numpy.random import Generator

from droid_slam.training.camera_effects import LUMA
from droid_slam.training.clips import Clips, make_clip
from droid_slam.training.options import TrainingOptions
from droid_slam.training.tartanair import Trajectory

_JITTER = 0.25
_HUE_JITTER = 0.127  # of a full turn
_GREY_CHANCE = 0.1
_MAX_ZOOM = 2**0.25


class TartanAirClips:
    def __init__(self, trajectories: list[tuple[Trajectory, Path]], options: TrainingOptions) -> None:
        """Each trajectory comes with its `cached_distances`."""
        self.trajectories, self.options = trajectories, options
        self.starts = np.array(
            [
                (index, frame)
                for index, (_, distances) in enumerate(trajectories)
                for frame in np.flatnonzero(self._within_reach(np.load(distances)).any(axis=1))
            ]
        )

    def _within_reach(self, distances: np.ndarray) -> np.ndarray:
        return (distances > self.options.fmin) & (distances < self.options.fmax)

    def walk(self, rng: Generator, distances: np.ndarray, start: int) -> list[int]:
        """The frames of a clip: forward in time where possible, and none twice unless it must."""
        frames = [start]
        while len(frames) < self.options.n_frames:
            reachable = np.flatnonzero(self._within_reach(distances[frames[-1]]))
            fresh = np.setdiff1d(reachable, frames)
            choices = next(some for some in (fresh[fresh > frames[-1]], fresh, reachable) if len(some))
            frames.append(int(rng.choice(choices)))
        return frames

    def sample(self, rng: Generator) -> Clips:
        index, start = rng.choice(self.starts)
        trajectory, distances = self.trajectories[index]
        frames = self.walk(rng, np.load(distances, mmap_mode="r"), int(start))

        crop = np.array([self.options.crop_width, self.options.crop_height])
        covering = (crop / trajectory.size).max()
        zoom = np.exp(rng.uniform(np.log(covering), np.log(max(covering, _MAX_ZOOM))))
        shift = (crop - 1 - zoom * (np.array(trajectory.size) - 1)) / 2
        warp = np.column_stack([zoom * np.eye(2), shift])

        def cropped(picture: np.ndarray, flags: int) -> np.ndarray:
            return cv2.warpAffine(picture, warp, crop.tolist(), flags=flags, borderMode=cv2.BORDER_REPLICATE)

        images = np.stack([cropped(trajectory.image(frame), cv2.INTER_LINEAR) for frame in frames])
        depths = np.stack([cropped(trajectory.depth(frame), cv2.INTER_NEAREST) for frame in frames])
        intrinsics = zoom * trajectory.intrinsics + [0, 0, *shift]
        return make_clip(_jitter_colours(rng, images), depths, trajectory.poses[frames], intrinsics)


def _jitter_colours(rng: Generator, images: np.ndarray) -> np.ndarray:
    """One change of hue, saturation, contrast and brightness for all of (N, H, W, 3) RGB."""
    saturation, contrast, brightness = rng.uniform(1 - _JITTER, 1 + _JITTER, 3).tolist()
    if rng.random() < _GREY_CHANCE:
        saturation = 0.0
    hsv = cv2.cvtColor(np.concatenate(images).astype(np.float32), cv2.COLOR_RGB2HSV)
    hsv[..., 0] = (hsv[..., 0] + 360 * rng.uniform(-_HUE_JITTER, _HUE_JITTER)) % 360
    colours = cv2.cvtColor(hsv, cv2.COLOR_HSV2RGB)
    colours = cv2.transform(colours, saturation * np.eye(3) + (1 - saturation) * LUMA)
    colours = contrast * colours + (1 - contrast) * colours.mean()
    return np.clip(brightness * colours, 0, 255).reshape(images.shape)
