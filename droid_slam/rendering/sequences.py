"""Rendered sequences with their ground truth."""

from dataclasses import dataclass

import numpy as np

from droid_slam.rendering.cameras import centred_intrinsics, look_at, rotation_of
from droid_slam.rendering.rasteriser import render
from droid_slam.rendering.scene import Scene, Vector
from droid_slam.rendering.worlds import room

_LOOP_RADIUS = 0.7  # metres, inside the room's clearing
_LOOP_FIELD_OF_VIEW = 70.0


@dataclass(frozen=True)
class RenderedSequence:
    images: np.ndarray
    """(N, H, W, 3) RGB uint8."""
    depths: np.ndarray
    """(N, H, W) float32, metres along z."""
    poses: np.ndarray
    """(N, 7) camera-to-world."""
    intrinsics: np.ndarray
    """(4,) fx fy cx cy in pixels."""
    right_images: np.ndarray | None = None
    """Like `images`, from the right camera of a rectified stereo pair."""


def film(
    scene: Scene,
    poses: np.ndarray,
    intrinsics: Vector,
    size: tuple[int, int],
    baseline: float | None = None,
) -> RenderedSequence:
    """Render frame k from camera-to-world `poses[k]` at time k; in stereo, given a `baseline`."""
    poses = np.array(poses, float)
    views = [render(scene, pose, intrinsics, size, time) for time, pose in enumerate(poses)]
    images, depths = (np.stack(part) for part in zip(*views, strict=True))
    right_images = None
    if baseline is not None:
        right_poses = poses.copy()
        right_poses[:, :3] += [baseline * rotation_of(pose)[:, 0] for pose in poses]
        right_images = film(scene, right_poses, intrinsics, size).images
    return RenderedSequence(images, depths, poses, np.array(intrinsics, float), right_images)


def loop(
    frames: int = 60,
    size: tuple[int, int] = (240, 320),
    seed: int = 0,
    baseline: float | None = None,
) -> RenderedSequence:
    """A camera goes once round a circle in a cluttered room, and ends at its first pose.

    Its gaze swings 35 degrees to either side, so that a few dozen frames are enough to track.
    """
    poses = []
    for angle in np.linspace(0, 2 * np.pi, frames):
        eye = _LOOP_RADIUS * np.array([np.sin(angle), 0.2 * np.sin(2 * angle), -np.cos(angle)])
        yaw = np.radians(35) * np.sin(angle)
        poses.append(look_at(eye, eye + np.array([np.sin(yaw), 0.2, np.cos(yaw)])))
    intrinsics = centred_intrinsics(size, _LOOP_FIELD_OF_VIEW)
    return film(room(seed, rich=True), np.array(poses), intrinsics, size, baseline)
