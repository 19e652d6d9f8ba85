"""Whether a path keeps to a direction of travel, at a speed that changes smoothly."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from torch import Tensor

from droid_slam.geometry import se3

_AROUND = 3  # frames on each side
_TOLERANCE = 0.4  # of the usual step there


def steps_of(poses: Tensor) -> np.ndarray:
    """(N - 1, 6) from (N, 7) world-to-camera poses: how the camera shifts and turns, in its own frame."""
    return -se3.log(se3.relative(poses[:-1], poses[1:])).cpu().numpy()


def off_course(steps: np.ndarray, direction: np.ndarray) -> np.ndarray:
    """(N,) bool for (N, 6) steps: those that are not the usual one there, along a (3,) unit vector."""
    along = np.pad(steps[:, :3] @ direction, _AROUND, "reflect")
    usual = np.median(sliding_window_view(along, 2 * _AROUND + 1), 1)
    return np.linalg.norm(steps[:, :3] - usual[:, None] * direction, axis=1) >= _TOLERANCE * usual
