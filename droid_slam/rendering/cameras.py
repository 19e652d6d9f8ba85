"""Camera poses and intrinsics as NumPy arrays."""

import numpy as np
import torch

from droid_slam.geometry import so3
from droid_slam.rendering.scene import Vector


def make_pose(position: Vector, rotation: np.ndarray) -> np.ndarray:
    """The (7,) camera-to-world pose of a position and a (3, 3) rotation matrix."""
    return np.concatenate([position, so3.from_matrix(torch.from_numpy(rotation)).numpy()])


def rotation_of(pose: Vector) -> np.ndarray:
    """The (3, 3) rotation of a (7,) pose. Its columns are the camera's axes in the world."""
    return so3.to_matrix(torch.from_numpy(np.array(pose[3:], float))).numpy()


def look_at(eye: Vector, target: Vector) -> np.ndarray:
    """The (7,) camera-to-world pose of an upright camera at `eye` that faces `target`."""
    forward = np.subtract(target, eye, dtype=float)
    forward /= np.linalg.norm(forward)
    right = np.cross((0.0, 1.0, 0.0), forward)
    length = np.linalg.norm(right)
    right = right / length if length > 1e-9 else np.array([1.0, 0.0, 0.0])
    return make_pose(eye, np.stack([right, np.cross(forward, right), forward], axis=1))


def centred_intrinsics(size: tuple[int, int], field_of_view: float) -> np.ndarray:
    """`fx fy cx cy` for an image of (height, width) and a horizontal field of view in degrees."""
    height, width = size
    focal = width / 2 / np.tan(np.radians(field_of_view) / 2)
    return np.array([focal, focal, (width - 1) / 2, (height - 1) / 2])
