"""The camera's path as the pictures show it: only what was tracked."""

import numpy as np

from droid_slam.result import Result


def tracked_steps(result: Result) -> np.ndarray:
    """The rows from which the camera was followed into the next row."""
    return np.flatnonzero(result.tracked[:-1] & result.tracked[1:] & (np.diff(result.segments) == 0))


def step_lengths(result: Result) -> np.ndarray:
    """How far the camera moved in each of the `tracked_steps`."""
    return np.linalg.norm(np.diff(result.poses[:, :3], axis=0)[tracked_steps(result)], axis=1)
