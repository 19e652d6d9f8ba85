"""Counts what tracking would ask of a GPU, on a machine that has none. stand_in_gpu.py defines the counts.

Each system tracks the same clip, and every call of `Tracker.track` after the start is counted, reading the
live pose included. The paper's system has the bundled network, which has the published one's layers.
"""

import argparse
from collections.abc import Sequence
from itertools import islice
from typing import NamedTuple

import numpy as np
from stand_in_gpu import Meter, Traffic, stand_in_gpu

from droid_slam import Camera, Config, Tracker
from droid_slam.evaluation.markdown import table
from droid_slam.inputs.sequence import InputOptions, open_sequence
from droid_slam.rendering import loop

SYSTEMS = {
    "default": Config(device="cuda"),
    "frontend-on-gpu": Config(device="cuda", frontend_device="cuda"),
    "paper": Config(device="cuda", schedule="original", image_size=(240, 320)),
}


class Counts(NamedTuple):
    ordinary: list[Traffic]
    keyframes: list[Traffic]
    finish: Traffic
    poses: np.ndarray


def count(meter: Meter, camera: Camera, images: Sequence[np.ndarray], config: Config) -> Counts:
    """Of the frames after the first `config.warmup` keyframes, and of `finish`."""
    tracker, ordinary, keyframes, added = Tracker(camera, config), [], [], 0
    for row, image in enumerate(images):
        tracker.track(row, image)
        kept, traffic = tracker._begun()[1].map.frames, meter.take()
        is_keyframe = bool(kept) and kept[-1].row == row
        if added >= (tracker.config.warmup or 0):
            (keyframes if is_keyframe else ordinary).append(traffic)
        else:
            meter.places.clear()
        added = max(added, len(kept))
    places = {place: counter.copy() for place, counter in meter.places.items()}
    poses = tracker.finish().poses
    meter.places.clear()
    meter.places.update(places)
    return Counts(ordinary, keyframes, meter.take(), poses)


def _cells(frames: list[Traffic]) -> list[str]:
    if not frames:
        return ["0", "", "", ""]
    return [str(len(frames)), *(f"{column.mean():.1f} ({column.max()})" for column in np.array(frames).T)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "input", nargs="?", help="a recording with its calibration; by default a rendered loop"
    )
    parser.add_argument("--frames", type=int, default=120)
    parser.add_argument("--stride", type=int, default=2, help="of the recording")
    parser.add_argument("--systems", nargs="+", choices=SYSTEMS, default=list(SYSTEMS))
    parser.add_argument("--places", type=int, default=0, help="list so many lines that wait or upload most")
    args = parser.parse_args()
    if args.input:
        sequence = open_sequence(args.input, InputOptions(stride=args.stride))
        camera, images = sequence.camera, [frame.image for frame in islice(sequence, args.frames)]
    else:
        clip = loop(args.frames)
        camera, images = Camera(*clip.intrinsics), list(clip.images)

    rows = []
    for name in args.systems:
        with stand_in_gpu() as meter:
            counts = count(meter, camera, images, SYSTEMS[name])
        rows.append([name, "ordinary frame", *_cells(counts.ordinary)])
        rows.append([name, "keyframe", *_cells(counts.keyframes)])
        rows.append([name, "finish", "1", *map(str, counts.finish)])
        busiest = sorted(meter.places.items(), key=lambda item: -item[1]["waits"] - item[1]["uploads"])
        for place, counter in busiest[: args.places]:
            print(name, place, dict(counter))
    print(*table(["system", "call", "calls", "operations: mean (most)", "waits", "uploads"], rows), sep="\n")


if __name__ == "__main__":
    main()
