"""Trajectory files. Every writer takes (N, 7) camera-to-world poses."""

from collections.abc import Iterable
from pathlib import Path

import numpy as np

from droid_slam.io.atomic import atomic_write


def format_numbers(values: Iterable[float], separator: str = " ") -> str:
    return separator.join(f"{value:.9g}" for value in values)


def format_timestamp(timestamp: float) -> str:
    """The shortest decimal that reads back as the same number."""
    return np.format_float_positional(timestamp, trim="-")


def write_lines(path: Path, lines: Iterable[str]) -> None:
    with atomic_write(path) as temporary, temporary.open("w", encoding="utf-8", newline="\n") as file:
        file.writelines(f"{line}\n" for line in lines)


def write_trajectory(path: str | Path, timestamps: np.ndarray, poses: np.ndarray) -> None:
    """Write the TUM format: `timestamp tx ty tz qx qy qz qw` on each line."""
    rows = zip(timestamps.tolist(), poses.tolist(), strict=True)
    write_lines(Path(path), (f"{format_timestamp(time)} {format_numbers(pose)}" for time, pose in rows))
