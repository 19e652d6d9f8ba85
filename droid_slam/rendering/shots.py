"""Short random camera moves through a scene: handheld, turning, driving and sideways."""

import cv2
import numpy as np
from numpy.random import Generator

from droid_slam.rendering.cameras import centred_intrinsics, look_at, make_pose, rotation_of
from droid_slam.rendering.rasteriser import render
from droid_slam.rendering.scene import Scene
from droid_slam.rendering.sequences import RenderedSequence, film

# A shot stands for a crop of a wider picture, whose own field of view is 45 to 100 degrees.
_FIELD_OF_VIEW = (30.0, 80.0)
_STEP_PIXELS = (3.0, 45.0)  # the flow that one step aims at, drawn log-uniformly
_PREVIEW_SHRINK = 8
_MIN_DEPTH = 0.25  # metres
_ATTEMPTS = 10


def random_shot(
    rng: Generator, scene: Scene, outdoors: bool, frames: int, size: tuple[int, int]
) -> RenderedSequence:
    """`frames` views of a `room` or, if `outdoors`, of `open_ground`."""
    for _ in range(_ATTEMPTS):
        intrinsics = centred_intrinsics(size, rng.uniform(*_FIELD_OF_VIEW))
        intrinsics[2:] += rng.uniform(-0.3, 0.3, 2) * size[::-1]
        start = _first_pose(rng, outdoors)
        preview_size = (size[0] // _PREVIEW_SHRINK, size[1] // _PREVIEW_SHRINK)
        _, depth = render(scene, start, intrinsics / _PREVIEW_SHRINK, preview_size)
        near = float(np.quantile(depth, 0.25))
        poses = _move(rng, start, frames, near, intrinsics[0], outdoors)
        shot = film(scene, poses, intrinsics, size)
        if shot.depths.min() > _MIN_DEPTH and np.isfinite(shot.depths).all():
            break
    return shot


def _first_pose(rng: Generator, outdoors: bool) -> np.ndarray:
    if outdoors:
        eye = rng.uniform((-2, -1.5, -30), (2, 0.4, 30))
        yaw = rng.choice([0, np.pi]) + rng.normal(0, 0.6)
        pitch = rng.normal(0.05, 0.12)
    else:
        eye = rng.uniform((-1.2, -0.6, -1.2), (1.2, 0.5, 1.2))
        yaw, pitch = rng.uniform(0, 2 * np.pi), rng.normal(0.2, 0.2)
    level = look_at(eye, eye + np.array([np.sin(yaw), np.tan(pitch), np.cos(yaw)]))
    roll = cv2.Rodrigues(np.array([0, 0, rng.normal(0, 0.25)]))[0]
    return make_pose(eye, rotation_of(level) @ roll)


def _move(
    rng: Generator, start: np.ndarray, frames: int, near: float, focal: float, outdoors: bool
) -> np.ndarray:
    """(frames, 7) poses from `start`, with steps sized for surfaces `near` metres away."""
    angle = np.exp(rng.uniform(*np.log(_STEP_PIXELS))) / focal
    shift, turn = rng.normal(0, 0.7, 3), rng.normal(0, (0.5, 0.6, 0.7))
    wobble = 0.4
    kind = rng.random()
    if kind < (0.6 if outdoors else 0.1):  # driving
        shift, turn, wobble = shift * 0.15 + (0, 0, rng.choice([-1.5, 1.5])), turn * 0.2, 0.1
    elif kind > 0.9:  # sideways, as between the cameras of a stereo pair
        shift, turn, wobble = np.array([rng.choice([-1.0, 1.0]), 0, 0]), turn * 0, 0.0
    elif kind > 0.75:  # turning on the spot
        shift, turn = shift * 0.15, turn * 1.4
    elif kind > 0.55:  # circling what it looks at
        shift = shift * 1.4
        turn = 0.4 * turn + 0.7 * np.array([shift[1], -shift[0], 0])

    position, rotation, poses = start[:3], rotation_of(start), [start]
    for _ in range(frames - 1):
        pace = angle * rng.uniform(0.5, 1.3)
        step = pace * near * (shift + rng.normal(0, wobble * 0.7, 3))
        position = position + rotation @ step
        rotation = rotation @ cv2.Rodrigues(pace * (turn + rng.normal(0, wobble * 0.7, 3)))[0]
        poses.append(make_pose(position, rotation))
    return np.array(poses)
