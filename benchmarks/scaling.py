"""How time and memory grow with the length of a video. Each length runs in a process of its own.

revisit: a recording once, and then there and back five times.
explore: a rendered street that never returns, at a fifth of its length and in full.

Time is CPU time for tracking, the final adjustment and saving. Memory is the peak of the whole process.
"""

import argparse
import multiprocessing
import resource
import sys
import tempfile
import time
from collections.abc import Iterable
from concurrent.futures import ProcessPoolExecutor
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
from evo.core.geometry import umeyama_alignment
from whole_runs import DEFAULT_DATA, DESK, machine, truth_of

from droid_slam import Camera, StereoRig, Tracker, save_result
from droid_slam.evaluation.trajectory import Trajectory
from droid_slam.inputs.images import read_picture
from droid_slam.inputs.sequence import InputOptions, open_sequence
from droid_slam.rendering import Quad, Scene, box, look_at, render, textures
from droid_slam.rendering.cameras import centred_intrinsics

SIZE = (240, 320)
INTRINSICS = centred_intrinsics(SIZE, 70)
BAY_METRES, STEP_METRES = 4.0, 0.02
RATE = 15  # frames per second


class Video(NamedTuple):
    camera: Camera | StereoRig | None
    images: Iterable[np.ndarray]
    times: np.ndarray  # of each image, on the truth's clock
    truth: Trajectory


@lru_cache(maxsize=4)
def bay(index: int) -> list[Quad]:
    rng = np.random.default_rng(index + 1)
    x = BAY_METRES * index
    quads = box((x, 0, 4), (BAY_METRES, 7, 0.1), textures.dead_leaves(rng))
    for _ in range(4):
        centre = rng.uniform((x - 2, -1, 2), (x + 2, 1, 3.5))
        quads += box(centre, rng.uniform(0.3, 0.8, 3), textures.dead_leaves(rng, 100))
    return quads


@lru_cache(maxsize=1)
def street(index: int) -> Scene:
    return Scene([quad for offset in (-1, 0, 1) for quad in bay(index + offset)])


def street_poses(frames: int) -> np.ndarray:
    """(frames, 7) camera-to-world."""
    xs = STEP_METRES * np.arange(frames)
    eyes = np.c_[xs, 0.2 * np.sin(xs), 0.3 * np.sin(xs / 2)]
    return np.array([look_at(eye, eye + np.array([0.1 * np.sin(eye[0] / 3), 0, 1])) for eye in eyes])


def explore(frames: int) -> Video:
    poses = street_poses(frames)
    images = (render(street(round(pose[0] / BAY_METRES)), pose, INTRINSICS, SIZE, 0)[0] for pose in poses)
    times = np.arange(frames) / RATE
    return Video(Camera(*INTRINSICS), images, times, Trajectory(times, poses))


def revisit(recording: Path, passes: int) -> Video:
    """The frames are read again on each pass, so that they take no memory."""
    sequence = open_sequence(recording, InputOptions(mode="mono", stride=2))
    frames = [(frame.timestamp, sequence.paths[frame.index]) for frame in sequence]
    times, paths = zip(*(each for n in range(passes) for each in frames[:: -1 if n % 2 else 1]), strict=True)
    return Video(sequence.camera, map(read_picture, paths), np.array(times), truth_of(recording))


def ate(video: Video, poses: np.ndarray) -> float:
    """After one similarity for all passes."""
    truth = video.truth.in_order()
    true = np.stack([np.interp(video.times, truth.timestamps, axis) for axis in truth.poses[:, :3].T])
    rotation, shift, scale = umeyama_alignment(poses[:, :3].T, true, with_scale=True)
    return float(np.sqrt(np.square(scale * rotation @ poses[:, :3].T + shift[:, None] - true).sum(0).mean()))


def report(recording: Path | None, length: int) -> tuple[int, float, float]:
    """Prints a run's figures. Returns its keyframes, its CPU seconds and the process's peak megabytes."""
    video = explore(length) if recording is None else revisit(recording, length)
    tracker, seconds = Tracker(video.camera), 0.0
    for index, image in enumerate(video.images):
        start = time.process_time()
        tracker.track(index / RATE, image)
        seconds += time.process_time() - start
    start = time.process_time()
    result = tracker.finish()
    with tempfile.TemporaryDirectory() as folder:
        save_result(result, folder)
    seconds += time.process_time() - start
    unit = 1e6 if sys.platform == "darwin" else 1e6 / 1024
    megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / unit
    stages = ", ".join(f"{stage} {spent:.0f}" for stage, spent in result.timings.items())
    print(
        f"{len(result.poses)} frames, {(~result.tracked).sum()} lost, {len(result.keyframes)} keyframes, "
        f"ATE {ate(video, result.poses):.4f} m, {result.verdict}: {seconds:.1f} s, {megabytes:.0f} MB "
        f"(wall time: {stages})",
        flush=True,
    )
    return len(result.keyframes), seconds, megabytes


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("path", choices=["revisit", "explore"])
    parser.add_argument("--sequence", type=Path, default=DEFAULT_DATA / DESK, help="for revisit")
    parser.add_argument("--frames", type=int, default=5000, help="for explore")
    args = parser.parse_args()
    returns = args.path == "revisit"
    runs = []
    for length in (1, 10) if returns else (args.frames // 5, args.frames):
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
            runs.append(process.submit(report, args.sequence if returns else None, length).result())
    keyframes, seconds, megabytes = np.divide(runs[1], runs[0])
    print(f"{keyframes:.2f}x keyframes, {seconds:.1f}x the time, {megabytes:.2f}x the memory ({machine()}).")


if __name__ == "__main__":
    main()
