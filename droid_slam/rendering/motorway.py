"""A drive as a dashboard camera sees it: a bare road, a plain sky, and cars that keep pace."""

import cv2
import numpy as np
from numpy.random import Generator

from droid_slam.rendering import textures
from droid_slam.rendering.cameras import centred_intrinsics, look_at
from droid_slam.rendering.scene import Quad, Scene, Vector, box
from droid_slam.rendering.sequences import RenderedSequence, film

_ROAD, _STEP, _LANE, _FAR = 1.3, 1.1, 3.6, 2000  # metres: below the camera, per frame, across, and away
_DASH, _DASH_PERIOD = 3, 12
_CARS = ((1, 11, 1.02), (-1, 18, 0.99), (0, 30, 1.0))  # lane, metres ahead, and speed over the camera's
_CAR_PARTS = (  # left, top, right and bottom as shares of a side, and the colour
    ((0.12, 0.08, 0.88, 0.42), (25, 30, 40)),
    ((0.03, 0.5, 0.22, 0.62), (200, 30, 30)),
    ((0.78, 0.5, 0.97, 0.62), (200, 30, 30)),
    ((0.38, 0.62, 0.62, 0.72), (235, 235, 235)),
    ((0, 0.85, 1, 1), (15, 15, 15)),
)
_VIEW_DEGREES, _NOISE = 60, 1.5


def _car(rng: Generator, lane: int, ahead: float, speed: float) -> list[Quad]:
    paint = textures.flat(rng.integers(30, 230, 3).tolist()).copy()
    for shares, colour in _CAR_PARTS:
        left, top, right, bottom = (int(share * len(paint)) for share in shares)
        paint[top:bottom, left:right] = colour
    return box((lane * _LANE, _ROAD - 0.75, ahead), (1.8, 1.5, 4.4), paint, velocity=(0, 0, speed * _STEP))


def _faint(rng: Generator, colour: tuple[int, int, int], contrast: float) -> np.ndarray:
    return cv2.addWeighted(textures.noise(rng), contrast, textures.flat(colour), 1 - contrast, 0)


def _flat(
    corner: Vector, width: float, length: float, texture: np.ndarray, tile: float | None = None
) -> Quad:
    """The `corner` is x, the height above the road, and z."""
    return Quad((corner[0], _ROAD - corner[1], corner[2]), (width, 0, 0), (0, 0, length), texture, tile)


def _scene(rng: Generator, length: int) -> Scene:
    white, verge = textures.flat((230, 230, 225)), 1.5 * _LANE
    leaves, outline = _faint(rng, (50, 80, 40), 0.35), textures.random_cutout(rng)
    quads = box((0, 0, 0), (2 * _FAR,) * 3, _faint(rng, (150, 190, 235), 0.03), inward=True)
    quads.append(_flat((-_FAR, 0, -_FAR), 2 * _FAR, 2 * _FAR, _faint(rng, (140, 130, 90), 0.15), 30))
    quads.append(_flat((-verge - 1, 0.01, -10), 2 * verge + 3, _FAR, _faint(rng, (95, 95, 100), 0.02), 8))
    for side in (-1, 1):
        quads.append(_flat((side * verge, 0.02, -10), 0.15, _FAR, white))
        quads += (
            _flat((side * _LANE / 2, 0.02, z), 0.12, _DASH, white) for z in range(0, length, _DASH_PERIOD)
        )
    barrier = _faint(rng, (170, 170, 165), 0.04)
    quads += box((-verge - 1.2, _ROAD - 0.4, _FAR / 2), (0.3, 0.8, _FAR + 20), barrier, tile=6)
    for z in rng.uniform(0, length + 150, length // 3):
        x, size = rng.choice([-1, 1]) * (14 + rng.exponential(20)), rng.uniform(4, 10)
        quads.append(
            Quad((x - size / 2, _ROAD - size, z), (size, 0, 0), (0, size, 0), leaves, 6, cutout=outline)
        )
    for x in rng.uniform(-1200, 1200, 12):
        hill = rng.uniform((200, 40, 100), (500, 160, 200))
        quads += box((x, _ROAD, 1500), hill, leaves, (0, 0, 0.2), tile=300)
    return Scene([*quads, *(quad for car in _CARS for quad in _car(rng, *car))])


def motorway(frames: int, size: tuple[int, int], seed: int = 0) -> RenderedSequence:
    """The camera sways a little in its lane. `size` is the height and width."""
    rng, counts = np.random.default_rng(seed), np.arange(frames)
    eyes = np.c_[0.25 * np.sin(counts / 20), 0.01 * np.sin(counts / 2), _STEP * counts]
    gazes = np.c_[0.0105 * np.cos(counts / 20), 0.002 * np.sin(counts / 3), np.ones(frames)]
    poses = np.array([look_at(eye, eye + gaze) for eye, gaze in zip(eyes, gazes, strict=True)])
    scene = _scene(rng, round(_STEP * frames) + 100)
    sequence = film(scene, poses, centred_intrinsics(size, _VIEW_DEGREES), size)
    for image in sequence.images:
        image[:] = (image + rng.normal(0, _NOISE, image.shape)).clip(0, 255)
    return sequence
