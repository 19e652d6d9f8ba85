"""Which way is up. The world's axes are the first camera's, and that camera is rarely level."""

from dataclasses import replace

import numpy as np
import torch

from droid_slam.geometry import se3
from droid_slam.mapping.filtering import surface_normals
from droid_slam.mapping.sampling import thinned
from droid_slam.mapping.views import pixel_rays, pose_matrices, split_segments
from droid_slam.result import Keyframes, Result

_PITCHES = np.radians(np.arange(-15, 66))  # by which the cameras may look down
_FLAT = np.cos(np.radians(8))
_LEAST_FLOOR = 0.03  # share of the surfaces
_PITCH_PRIOR = 0.01
_MOST_NORMALS = 20_000


def turned_upright(result: Result) -> Result:
    """The result in a world whose z points up. Without `gravity`, each segment is levelled on its own."""
    if not len(result.keyframes):
        return result
    poses, keyframe_poses = result.poses.copy(), result.keyframes.poses.copy()
    parts = split_segments(result.keyframes) if result.gravity is None else [result.keyframes]
    for part in parts:
        rows, members = (np.isin(owner.segments, part.segments) for owner in (result, result.keyframes))
        axes = upright_axes(poses[rows & result.tracked], part, result.gravity)
        turn = se3.from_matrix(torch.from_numpy(np.c_[axes, np.zeros(3)]))
        for array, chosen in ((poses, rows), (keyframe_poses, members)):
            array[chosen] = se3.compose(turn, torch.from_numpy(array[chosen])).numpy()
    gravity = None if result.gravity is None else np.array([0.0, 0.0, -1.0])
    keyframes = replace(result.keyframes, poses=keyframe_poses)
    return replace(result, poses=poses, keyframes=keyframes, gravity=gravity, saved_map=None)


def upright_axes(poses: np.ndarray, keyframes: Keyframes, gravity: np.ndarray | None = None) -> np.ndarray:
    """(3, 3) rows: the level direction in which (N, 7) `poses` spread most, the one to its left, and up."""
    if gravity is not None:
        up = -gravity / np.linalg.norm(gravity)
    else:
        up = _up(pose_matrices(poses)[:, :3, :3], keyframes) if len(poses) else np.array([0.0, -1.0, 0.0])
    level = np.linalg.svd(up[None])[2][1:]
    along = level[0]
    if len(poses) > 1:
        along = np.linalg.eigh(np.cov(level @ poses[:, :3].T))[1][:, -1] @ level
        along = along if along @ (poses[:, :3].mean(0) - poses[0, :3]) >= 0 else -along
    return np.stack([along, np.cross(up, along), up])


def _up(rotations: np.ndarray, keyframes: Keyframes) -> np.ndarray:
    """Cameras are held with their x axis level. If they never turn, only a floor can tell their pitch."""
    right, down, forward = rotations.transpose(2, 0, 1)
    spread = (right.T @ right + _PITCH_PRIOR * forward.T @ forward) / len(rotations)
    up = np.linalg.eigh(spread)[1][:, 0]
    held = -down.mean(0) / max(float(np.linalg.norm(down.mean(0))), 1e-9)
    up = up if up @ held >= 0 else -up
    if 0 < up @ held < np.cos(_PITCHES[-1]):  # a camera that rolls more than it turns shows its gaze instead
        up = held

    normals = _sample_normals(keyframes)
    if len(normals) == 0:
        return up
    middle = rotations[(down @ held).argmin()]
    pitched = -np.cos(_PITCHES)[:, None] * middle[:, 1] - np.sin(_PITCHES)[:, None] * middle[:, 2]
    candidates = np.vstack([up, pitched])
    support = (candidates.astype(np.float32) @ normals.T.astype(np.float32) > np.float32(_FLAT)).mean(1) * (
        1 - np.abs(right @ candidates.T).mean(0)
    ) ** 2
    if support.max() < _LEAST_FLOOR:
        return up
    up = candidates[support.argmax()]
    for _ in range(3):
        up = normals[normals @ up > _FLAT].mean(0)
        up /= np.linalg.norm(up)
    return up


def _sample_normals(keyframes: Keyframes) -> np.ndarray:
    """(M, 3) unit normals in the world, on the side that the camera saw."""
    cells = thinned(keyframes, 0)  # finer than a cell, slopes are the upsampler's and not the scene's
    directions = pixel_rays(cells).transpose(2, 0, 1)
    rotations = pose_matrices(cells.poses)[:, :3, :3]
    samples = [np.empty((0, 3))]
    for index in range(0, len(cells), 1 + cells.disparities.size // _MOST_NORMALS):
        normals = surface_normals(cells.disparities[index], directions, cells.intrinsics)
        samples.append(-normals[:, 1:-1, 1:-1].reshape(3, -1).T @ rotations[index].T)
    normals = np.concatenate(samples)
    lengths = np.linalg.norm(normals, axis=1)
    return normals[lengths > 0] / lengths[lengths > 0, None]
