"""How long `Tracker.track` takes when frames come at the camera's rate, as one line of JSON."""

import argparse
import json
import sys
import time
from contextlib import closing
from pathlib import Path

import numpy as np
from whole_runs import DEFAULT_DATA, DESK, truth_of

from droid_slam import Config, Tracker
from droid_slam.cli.guard import guarded
from droid_slam.config import PRESETS
from droid_slam.evaluation.metrics import Comparison
from droid_slam.evaluation.trajectory import Trajectory
from droid_slam.inputs.sequence import InputOptions, open_sequence


def parse_arguments(argv: list[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("sequence", nargs="?", type=Path, default=DEFAULT_DATA / DESK)
    add("--stride", type=int, default=2)
    add("--rate", type=float, default=15, help="frames a second; default: %(default)s")
    add("--preset", choices=PRESETS, default="default")
    return parser.parse_args(argv)


@guarded
def main(argv: list[str] | None = None) -> int:
    args = parse_arguments(argv)
    with closing(open_sequence(args.sequence, InputOptions(stride=args.stride, mode="mono"))) as sequence:
        frames, camera = list(sequence), sequence.camera
    delays, poses = [], {}
    with Tracker(camera, Config(asynchronous=True, preset=args.preset)) as tracker:
        start = time.monotonic()
        for count, frame in enumerate(frames):
            due = start + count / args.rate
            time.sleep(max(0, due - time.monotonic()))
            pose = tracker.track(count / args.rate, frame.image)
            delays.append(1000 * (time.monotonic() - due))
            if pose is not None:
                poses[frame.timestamp] = pose
        result = tracker.finish()

    def ate(timestamps: list[float], path: np.ndarray) -> float:
        estimate = Trajectory(np.array(timestamps), path)
        return Comparison(truth_of(args.sequence), estimate, metric=False).scores().ate

    figures = {
        "median_ms": np.median(delays),
        "99th_percentile_ms": np.percentile(delays, 99),
        "longest_ms": max(delays),
        "frames": len(frames),
        "live_poses": len(poses),
        "dropped": result.counts.get("dropped", 0),
        "live_ate": ate(list(poses), np.array(list(poses.values()))),
        "final_ate": ate(
            [frames[round(each * args.rate)].timestamp for each in result.timestamps], result.poses
        ),
    }
    print(json.dumps({name: round(value, 4) for name, value in figures.items()}))
    return 0


if __name__ == "__main__":
    sys.exit(main())
