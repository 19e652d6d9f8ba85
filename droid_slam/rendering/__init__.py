"""Synthetic scenes with exact depth and pose, for training, the demo and tests.

World and camera axes agree at the identity pose: x right, y down, z forward, in metres.
A pose is ``tx ty tz qx qy qz qw``, camera-to-world. Intrinsics are ``fx fy cx cy`` in pixels.

A ready sequence, circling in a cluttered room back to its start::

    sequence = loop(frames=60, size=(240, 320), seed=0, baseline=0.1)
    sequence.images, sequence.depths, sequence.poses, sequence.intrinsics, sequence.right_images

A scene from a seed, ``room(0)`` or ``open_ground(0)``, or by hand::

    rng = np.random.default_rng(0)
    walls = box((0, 0, 0), (6, 3, 6), textures.flat((200, 200, 190)), inward=True)
    crate = box((0, 0, 2), (1, 1, 1), textures.dead_leaves(rng), velocity=(0.1, 0, 0))
    poster = Quad((-2, -1, 2.9), (1, 0, 0), (0, 1, 0), textures.checkers(rng), tile=0.5)
    scene = Scene([*walls, *crate, poster])

    pose = look_at(eye=(0, 0, -1), target=(0, 0, 2))
    image, depth = render(scene, pose, (260, 260, 159.5, 119.5), (240, 320), time=0.0)
    sequence = film(scene, poses, intrinsics, (240, 320))  # frame k is at time k
"""

from droid_slam.rendering import textures
from droid_slam.rendering.cameras import look_at
from droid_slam.rendering.rasteriser import render
from droid_slam.rendering.scene import Quad, Scene, box
from droid_slam.rendering.sequences import RenderedSequence, film, loop
from droid_slam.rendering.worlds import open_ground, room

__all__ = [
    "Quad",
    "RenderedSequence",
    "Scene",
    "box",
    "film",
    "look_at",
    "loop",
    "open_ground",
    "render",
    "room",
    "textures",
]
