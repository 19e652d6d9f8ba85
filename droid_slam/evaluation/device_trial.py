"""Tracks one rendered clip on each device, to compare their speeds and their paths."""

import time
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from scipy.spatial.transform import Rotation

from droid_slam.config import Config
from droid_slam.errors import DroidSlamError
from droid_slam.evaluation.markdown import table
from droid_slam.evaluation.scale import least_squares_scales
from droid_slam.geometry.camera import Camera
from droid_slam.rendering import RenderedSequence, loop
from droid_slam.tracker import Tracker

FRAMES, SIZE = 90, (240, 320)
_WARM_UP_FRAMES = 8  # pay for loading, self-checks and cuDNN's choices
_HEADER = ("device", "frames/s", "finish, s", "from the truth, mm", "from the CPU, mm", "tracked")


class _Trial(NamedTuple):
    rate: float  # frames per second, without `finish`
    finish: float  # seconds
    positions: np.ndarray  # (N, 3), aligned with the truth
    tracked: int


def _placements() -> Iterator[tuple[str, Config]]:
    yield "cpu", Config(device="cpu")
    gpus = [f"cuda:{index}" for index in range(torch.cuda.device_count())]
    for name in [*gpus, "mps"] if torch.backends.mps.is_available() else gpus:
        yield name, Config(device=name)
        yield f"{name}, frontend too", Config(device=name, frontend_device=name)


def _aligned(positions: np.ndarray, truth: np.ndarray) -> np.ndarray:
    """By the similarity that brings (N, 3) positions nearest to the true ones."""
    centred, centre = positions - positions.mean(0), truth.mean(0)
    turned = Rotation.align_vectors(truth - centre, centred)[0].apply(centred)
    return centre + least_squares_scales(truth, turned).absolute * turned


def _trial(clip: RenderedSequence, config: Config) -> _Trial:
    for images in (clip.images[:_WARM_UP_FRAMES], clip.images):
        tracker, start = Tracker(Camera(*clip.intrinsics), config), time.perf_counter()
        for row, image in enumerate(images):
            tracker.track(row, image)
        fed = time.perf_counter()
        result = tracker.finish()
    finish, positions = time.perf_counter() - fed, _aligned(result.poses[:, :3], clip.poses[:, :3])
    return _Trial(len(images) / (fed - start), finish, positions, int(result.tracked.sum()))


def _millimetres(positions: np.ndarray, others: np.ndarray) -> str:
    return f"{1000 * np.sqrt(np.square(positions - others).sum(1).mean()):.2f}"


def compare_devices() -> tuple[list[str], bool]:
    """Lines of Markdown, and whether every device got through the clip."""
    clip, rows, failures = loop(FRAMES, SIZE), [], []
    trials: dict[str, _Trial] = {}
    for name, config in _placements():
        try:
            trial = trials[name] = _trial(clip, config)
        except (DroidSlamError, RuntimeError, ValueError, TypeError) as error:
            failures.append(f"{name} FAILED: {type(error).__name__}: {str(error).partition(chr(10))[0]}")
            continue
        from_cpu = _millimetres(trial.positions, trials["cpu"].positions) if "cpu" in trials else ""
        speeds, from_truth = (
            (f"{trial.rate:.1f}", f"{trial.finish:.2f}"),
            _millimetres(trial.positions, clip.poses[:, :3]),
        )
        rows.append([name, *speeds, from_truth, from_cpu, f"{trial.tracked} of {FRAMES}"])
    method = (
        f"{FRAMES} rendered frames of {SIZE[1]}x{SIZE[0]}, with the default preset. Distances are RMS, "
        "between paths that are aligned with the truth."
    )
    return [method, "", *table(_HEADER, rows), *(["", *failures] if failures else [])], not failures
