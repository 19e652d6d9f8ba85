"""Clips of rendered scenes."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.random import Generator

from droid_slam.training.camera_effects import degrade
from droid_slam.training.clips import Clips, make_clip
from droid_slam.training.shot_cache import SHOTS_PER_SCENE, cached_shot

VALIDATION_SCENES = range(1_000_000, 1_000_008)


@dataclass(frozen=True)
class RenderedClips:
    """Shots of the scenes with these seeds, mirrored, reversed and degraded at random."""

    cache: Path
    scenes: range

    def sample(self, rng: Generator) -> Clips:
        scene = self.scenes[rng.integers(len(self.scenes))]
        shot = cached_shot(self.cache, scene, int(rng.integers(SHOTS_PER_SCENE)))
        order = slice(None, None, rng.choice([1, -1]))
        parts = shot.images[order], shot.depths[order], shot.poses[order], shot.intrinsics
        for axis, chance in enumerate((0.5, 0.25)):
            if rng.random() < chance:
                parts = mirror(*parts, axis)
        return make_clip(degrade(rng, parts[0]), *parts[1:])


def mirror(
    images: np.ndarray, depths: np.ndarray, poses: np.ndarray, intrinsics: np.ndarray, axis: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The same shot in a world whose x (`axis` 0) or y (`axis` 1) runs the other way."""
    flip = np.where(np.arange(3) == axis, -1, 1)
    intrinsics = intrinsics.copy()
    intrinsics[2 + axis] = depths.shape[2 - axis] - 1 - intrinsics[2 + axis]
    return np.flip(images, 2 - axis), np.flip(depths, 2 - axis), poses * [*flip, *-flip, 1], intrinsics
