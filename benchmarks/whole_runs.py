"""What accuracy.py and colmap.py share: timing a whole process, and scoring the trajectory that it wrote."""

import os
import subprocess
import sys
import time
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from droid_slam.errors import DroidSlamError, InputError
from droid_slam.evaluation.metrics import Comparison
from droid_slam.evaluation.recordings import find_recordings
from droid_slam.evaluation.trajectory import Trajectory, read_trajectory
from droid_slam.evaluation.truth import read_truth

DEFAULT_DATA = Path(__file__).resolve().parents[2] / "shared" / "data"
DESK = "rgbd_dataset_freiburg1_desk"


@dataclass(frozen=True)
class Measurement:
    ate: float  # metres
    frames: int
    """How many have a pose in the trajectory."""
    seconds: float
    cpu_seconds: float


def truth_of(sequence: Path) -> Trajectory:
    recordings = find_recordings(sequence)
    if len(recordings) > 1:
        raise InputError(f"{sequence} holds {len(recordings)} sequences: name one of them.")
    return read_truth(recordings[0]).trajectory


def run_command(sequence: Path, out: Path, flags: Sequence[str]) -> list[str]:
    return [sys.executable, "-m", "droid_slam", "run", os.path.abspath(sequence), f"--out={out}", *flags]


def _cpu_seconds_of_children() -> float:
    times = os.times()
    return times.children_user + times.children_system


def measure(command: Sequence[str], out: Path, truth: Trajectory, *, metric: bool = False) -> Measurement:
    """Run `command`, which writes out/trajectory.txt. What it prints goes to out/log.txt."""
    out.mkdir(parents=True, exist_ok=True)
    log, trajectory = out / "log.txt", out / "trajectory.txt"
    trajectory.unlink(missing_ok=True)
    with log.open("wb") as file:
        started, cpu_before = time.perf_counter(), _cpu_seconds_of_children()
        code = subprocess.run(command, stdin=subprocess.DEVNULL, stdout=file, stderr=file).returncode
        seconds, cpu_seconds = time.perf_counter() - started, _cpu_seconds_of_children() - cpu_before
    if code != 0:
        last_line = log.read_text(errors="replace").strip().rpartition("\n")[2]
        raise DroidSlamError(f"exit code {code}: {last_line}")
    estimate = read_trajectory(trajectory)
    ate = Comparison(truth, estimate, metric=metric).scores().ate
    return Measurement(ate, len(estimate), seconds, cpu_seconds)


def machine() -> str:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return f"{cores} CPU core{'' if cores == 1 else 's'}"
