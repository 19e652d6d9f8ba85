"""What the benchmarks share: timing a whole process, and scoring the trajectory that it wrote."""

import os
import subprocess
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from droid_slam.errors import DroidSlamError, InputError
from droid_slam.evaluation.metrics import Comparison
from droid_slam.evaluation.recordings import find_recordings
from droid_slam.evaluation.trajectory import Trajectory, read_trajectory
from droid_slam.evaluation.truth import read_truth

DEFAULT_DATA = Path(__file__).resolve().parents[2] / "shared" / "data"
DESK = "rgbd_dataset_freiburg1_desk"
# A process inherits its parent's peak memory, so the one that is measured gets a small parent.
_LAUNCHER = """
import os, sys, time
started = time.perf_counter()
child = os.posix_spawnp(sys.argv[1], sys.argv[1:], os.environ, file_actions=[(os.POSIX_SPAWN_DUP2, 2, 1)])
_, status, usage = os.wait4(child, 0)
seconds, cpu_seconds = time.perf_counter() - started, usage.ru_utime + usage.ru_stime
print(os.waitstatus_to_exitcode(status), seconds, cpu_seconds, usage.ru_maxrss)
"""


@dataclass(frozen=True)
class Measurement:
    ate: float  # metres
    frames: int
    """How many have a pose in the trajectory."""
    seconds: float
    cpu_seconds: float


class Cost(NamedTuple):
    seconds: float
    cpu_seconds: float
    peak_megabytes: float


def truth_of(sequence: Path) -> Trajectory:
    recordings = find_recordings(sequence)
    if len(recordings) > 1:
        raise InputError(f"{sequence} holds {len(recordings)} sequences: name one of them.")
    return read_truth(recordings[0]).trajectory


def run_command(sequence: Path, out: Path, flags: Sequence[str]) -> list[str]:
    return [sys.executable, "-m", "droid_slam", "run", os.path.abspath(sequence), f"--out={out}", *flags]


def spend(command: Sequence[str], out: Path, **options: Any) -> Cost:
    """Run `command`, with `subprocess`'s options. What it prints goes to out/log.txt."""
    out.mkdir(parents=True, exist_ok=True)
    log = out / "log.txt"
    with log.open("wb") as file:
        launch = [sys.executable, "-I", "-S", "-c", _LAUNCHER, *command]
        figures = subprocess.check_output(launch, stdin=subprocess.DEVNULL, stderr=file, **options)
    code, seconds, cpu_seconds, peak = map(float, figures.split())
    if code != 0:
        last_line = log.read_text(errors="replace").strip().rpartition("\n")[2]
        raise DroidSlamError(f"exit code {code:.0f}: {last_line}")
    return Cost(seconds, cpu_seconds, peak * (1 if sys.platform == "darwin" else 1024) / 1e6)


def measure(command: Sequence[str], out: Path, truth: Trajectory, *, metric: bool = False) -> Measurement:
    """Run `command`, which writes out/trajectory.txt."""
    trajectory = out / "trajectory.txt"
    trajectory.unlink(missing_ok=True)
    cost = spend(command, out)
    estimate = read_trajectory(trajectory)
    ate = Comparison(truth, estimate, metric=metric).scores().ate
    return Measurement(ate, len(estimate), cost.seconds, cost.cpu_seconds)


def machine() -> str:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return f"{cores} CPU core{'' if cores == 1 else 's'}"
