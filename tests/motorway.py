"""A rendered drive as a dashboard camera sees it: a bare road, a plain sky, and cars that keep pace."""

import cv2
import numpy as np
from tracking import facing

from droid_slam.rendering import Quad, Scene, box, film, textures
from droid_slam.rendering.cameras import centred_intrinsics

ROAD, STEP, LANE = 1.3, 1.1, 3.6  # metres: below the camera, from frame to frame, and across
FAR = 2000


def _car(rng, lane, ahead, speed):
    paint = textures.flat(rng.integers(30, 230, 3)).copy()
    side = len(paint)
    for left, top, right, bottom, colour in (
        (0.12, 0.08, 0.88, 0.42, (25, 30, 40)),
        (0.03, 0.5, 0.22, 0.62, (200, 30, 30)),
        (0.78, 0.5, 0.97, 0.62, (200, 30, 30)),
        (0.38, 0.62, 0.62, 0.72, (235, 235, 235)),
        (0, 0.85, 1, 1, (15, 15, 15)),
    ):
        paint[int(top * side) : int(bottom * side), int(left * side) : int(right * side)] = colour
    return box((lane * LANE, ROAD - 0.75, ahead), (1.8, 1.5, 4.4), paint, velocity=(0, 0, speed * STEP))


def _scene(rng, length):
    def faint(colour, contrast):
        return cv2.addWeighted(textures.noise(rng), contrast, textures.flat(colour), 1 - contrast, 0)

    def strip(left, width, start, along, texture, lift, tile=None):
        return Quad((left, ROAD - lift, start), (width, 0, 0), (0, 0, along), texture, tile)

    white, leaves, outline = (
        textures.flat((230, 230, 225)),
        faint((50, 80, 40), 0.35),
        textures.random_cutout(rng),
    )
    quads = [
        *box((0, 0, 0), (2 * FAR,) * 3, faint((150, 190, 235), 0.03), inward=True),
        strip(-FAR, 2 * FAR, -FAR, 2 * FAR, faint((140, 130, 90), 0.15), 0, 30),
        strip(-1.5 * LANE - 1, 3 * LANE + 3, -10, FAR, faint((95, 95, 100), 0.02), 0.01, 8),
        *(strip(side * 1.5 * LANE, 0.15, -10, FAR, white, 0.02) for side in (-1, 1)),
        *(strip(side * LANE / 2, 0.12, z, 3, white, 0.02) for side in (-1, 1) for z in range(0, length, 12)),
        *box(
            (-1.5 * LANE - 1.2, ROAD - 0.4, FAR / 2),
            (0.3, 0.8, FAR + 20),
            faint((170, 170, 165), 0.04),
            tile=6,
        ),
    ]
    for z in rng.uniform(0, length + 150, length // 3):
        x, size = rng.choice([-1, 1]) * (14 + rng.exponential(20)), rng.uniform(4, 10)
        quads.append(
            Quad((x - size / 2, ROAD - size, z), (size, 0, 0), (0, size, 0), leaves, 6, cutout=outline)
        )
    for x in rng.uniform(-1200, 1200, 12):
        quads += box(
            (x, ROAD, 1500), rng.uniform((200, 40, 100), (500, 160, 200)), leaves, (0, 0, 0.2), tile=300
        )
    for lane, ahead, speed in ((1, 11, 1.02), (-1, 18, 0.99), (0, 30, 1.0)):
        quads += _car(rng, lane, ahead, speed)
    return Scene(quads)


def motorway(frames, size, seed=0):
    rng, counts = np.random.default_rng(seed), np.arange(frames)
    poses = np.array(
        [
            facing(
                (0.25 * np.sin(k / 20), 0.01 * np.sin(k / 2), STEP * k),
                0.6 * np.cos(k / 20),
                0.002 * np.sin(k / 3),
            )
            for k in counts
        ]
    )
    sequence = film(_scene(rng, round(STEP * frames) + 100), poses, centred_intrinsics(size, 60), size)
    sequence.images[:] = (sequence.images + rng.normal(0, 1.5, sequence.images.shape)).clip(0, 255)
    return sequence
