"""Results made from a renderer's exact poses and depth, in place of a tracker's."""

import time
from dataclasses import fields, replace
from functools import cache

import numpy as np
from plyfile import PlyData
from scipy.spatial.transform import Rotation

from droid_slam import rendering
from droid_slam.config import Config
from droid_slam.result import Keyframes, Result

FIRST_TIMESTAMP = 1403636580.838555


def exact_result(scene, poses, size, every=1):
    """Every `every`th of the camera-to-world `poses` is a keyframe."""
    height, width = size
    intrinsics = np.array([0.8 * width, 0.82 * width, width / 2 + 1.5, height / 2 - 2.0])
    frames = np.arange(0, len(poses), every)
    timestamps = FIRST_TIMESTAMP + np.arange(len(poses)) / 20
    film = rendering.film(scene, poses[frames], intrinsics, size)
    keyframes = Keyframes(
        frames=frames,
        timestamps=timestamps[frames],
        poses=poses[frames],
        intrinsics=intrinsics,
        images=film.images,
        disparities=(1 / film.depths).astype(np.float32),
        confidence=np.full((len(frames), height // 8, width // 8), 0.9, np.float32),
        segments=np.zeros(len(frames), np.int64),
    )
    return Result(
        timestamps=timestamps,
        poses=poses,
        tracked=np.ones(len(poses), bool),
        segments=np.zeros(len(poses), np.int64),
        keyframes=keyframes,
        intrinsics=2 * intrinsics,
        metric=True,
        config=Config(matcher="flow", image_size=size),
        counts={"edges": 12},
        timings={"frontend": 1.5},
    )


ROOM_CENTRE, ROOM_SIZE = np.array([0, 0, 1.0]), np.array([5, 2.8, 6])
CRATE_CENTRE, CRATE_SIZE = np.array([0.1, 0.8, 2.2]), np.array([1, 1.2, 0.8])


@cache
def crate_result(size=(96, 128), frames=24, every=3, sweep=0.8):
    """The camera passes a crate in a room. Shared between tests: change only copies."""
    rng = np.random.default_rng(0)
    walls = rendering.box(ROOM_CENTRE, ROOM_SIZE, rendering.textures.dead_leaves(rng), inward=True, tile=4)
    crate = rendering.box(CRATE_CENTRE, CRATE_SIZE, rendering.textures.dead_leaves(rng), tile=2)
    eyes = [(x, 0.1 * np.sin(4 * x), 0.3 * x * x) for x in np.linspace(-sweep, sweep, frames)]
    poses = np.array([rendering.look_at(eye, CRATE_CENTRE) for eye in eyes])
    return exact_result(rendering.Scene([*walls, *crate]), poses, size, every)


def distance_to_surfaces(points):
    """From (P, 3) points to the nearest face of the crate or its room."""
    boxes = ((ROOM_CENTRE, ROOM_SIZE), (CRATE_CENTRE, CRATE_SIZE))
    return np.min([np.abs((np.abs(points - centre) - size / 2).max(1)) for centre, size in boxes], axis=0)


def to_world(pose, intrinsics, depth):
    """The points of a depth map's non-zero pixels, by the documented conventions and not by our code."""
    fx, fy, cx, cy = intrinsics
    v, u = np.nonzero(depth)
    points = np.column_stack([(u - cx) / fx, (v - cy) / fy, np.ones(len(u))]) * depth[v, u, None]
    return Rotation.from_quat(pose[3:]).apply(points) + pose[:3]


def with_keyframes(result, **changes):
    return replace(result, keyframes=replace(result.keyframes, **changes))


def first_frames(result, count):
    """The result as it was after `count` frames."""
    kept = result.keyframes.frames < count
    names = [array.name for array in fields(Keyframes) if array.name != "intrinsics"]
    result = with_keyframes(result, **{name: getattr(result.keyframes, name)[kept] for name in names})
    per_frame = ("timestamps", "poses", "tracked", "segments")
    return replace(result, **{name: getattr(result, name)[:count] for name in per_frame})


def broken_in_two(result):
    """Rows 7 and 8 are lost, and a second, larger segment starts at row 9."""
    rows = np.arange(len(result.poses))
    segments = (rows >= 9).astype(np.int64)
    result = with_keyframes(result, segments=segments[result.keyframes.frames])
    lost = np.isin(rows, (7, 8))
    return replace(result, tracked=~lost, segments=segments, warnings=("2 frames were lost.",))


def awkward_results():
    """Makers of the results that short, still or failed runs give, by name."""

    def changed(name, value):
        array = np.empty_like(getattr(crate_result().keyframes, name))
        array[:] = value
        return with_keyframes(crate_result(), **{name: array})

    def nothing_tracked():
        start = first_frames(crate_result(), 3)
        return replace(start, keyframes=first_frames(start, 0).keyframes, tracked=np.zeros(3, bool))

    def tripod():
        start = first_frames(crate_result(), 3)
        return replace(start, poses=start.poses[[0, 0, 0]], metric=False, warnings=("It stood still. " * 99,))

    return {
        "no frame": lambda: first_frames(crate_result(), 0),
        "nothing tracked": nothing_tracked,
        "one keyframe": lambda: first_frames(crate_result(), 1),
        "two keyframes": lambda: first_frames(crate_result(), 4),
        "tripod": tripod,
        "no confidence": lambda: changed("confidence", 0),
        "no depth": lambda: changed("disparities", 0),
    }


def read_ply(path):
    """The (P, 3) positions, and all of the vertices' properties."""
    vertices = PlyData.read(path)["vertex"].data
    return np.column_stack([vertices[axis] for axis in "xyz"]), vertices


def wait_for(condition, seconds=120):
    """The first true value of `condition()`. For watching other processes."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.02)
    return value
