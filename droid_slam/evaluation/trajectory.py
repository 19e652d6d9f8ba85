"""Poses in time, estimated or true."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from droid_slam.inputs.text import read_table

_COLUMNS = ("timestamp", "tx", "ty", "tz", "qx", "qy", "qz", "qw")


@dataclass(frozen=True)
class Trajectory:
    timestamps: np.ndarray  # (N,) seconds, or frame numbers where the recording has no times
    poses: np.ndarray  # (N, 7) tx ty tz qx qy qz qw, camera-to-world

    def __len__(self) -> int:
        return len(self.timestamps)

    def in_order(self) -> "Trajectory":
        order = np.argsort(self.timestamps, kind="stable")
        return Trajectory(self.timestamps[order], self.poses[order])


def read_trajectory(path: Path) -> Trajectory:
    """From TUM's format: `timestamp tx ty tz qx qy qz qw`, unless a header has these in another order."""
    table = read_table(path, len(_COLUMNS), names=_COLUMNS)
    return Trajectory(table[:, 0], table[:, 1:])
