"""Tracks clips that have no truth forwards and backwards, and prints how far the two paths differ.

Positions are compared after a similarity, as a share of the path's spread. Orientations are compared
since the first frame. Both figures are root mean squares, and no calibration is given.
"""

import argparse
import json
import shutil
import sys
from contextlib import closing
from pathlib import Path

import cv2
import numpy as np
from evo.core.geometry import umeyama_alignment
from scipy.spatial.transform import Rotation
from whole_runs import run_command, spend

from droid_slam.cli.guard import guarded
from droid_slam.evaluation import markdown
from droid_slam.evaluation.trajectory import read_trajectory
from droid_slam.inputs.sequence import InputOptions, open_sequence
from droid_slam.rendering.motorway import motorway

MOTORWAY_FRAMES, MOTORWAY_SIZE = 120, (360, 640)


def parse_arguments(argv: list[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("clips", nargs="*", type=Path, help="videos, or folders of images")
    add("--max-frames", type=int, metavar="N", help="only the first N frames of each")
    add("--motorways", nargs="+", type=int, default=[], metavar="SEED", help="also these rendered drives")
    add("--out", type=Path, default="runs/both_ways", metavar="DIR", help="default: %(default)s")
    return parser.parse_args(argv)


def track(images: list[np.ndarray], folder: Path) -> tuple[np.ndarray, str]:
    """(N, 7) camera-to-world poses, and the verdict with the kinds of its doubts."""
    shutil.rmtree(frames := folder / "images", ignore_errors=True)
    frames.mkdir(parents=True)
    for count, image in enumerate(images):
        cv2.imwrite(str(frames / f"{count:06d}.png"), image if image.ndim == 2 else image[..., ::-1])
    spend(run_command(frames, out := folder / "result", []), out)
    report = json.loads((out / "report.json").read_text())
    kinds = sorted({doubt["kind"] for doubt in report["doubts"]})
    return read_trajectory(out / "trajectory.txt").poses, ", ".join([report["verdict"], *kinds])


def differences(first: np.ndarray, second: np.ndarray) -> list[str]:
    """Of two (N, 7) camera-to-world paths."""
    turns = [(path := Rotation.from_quat(poses[:, 3:]))[0].inv() * path for poses in (first, second)]
    degrees = np.degrees(np.sqrt(np.square((turns[0].inv() * turns[1]).magnitude()).mean()))
    a, b = first[:, :3].T, second[:, :3].T
    if not any(spreads := [np.sqrt(each.var(1).sum()).round(6) for each in (a, b)]):
        return ["no translation", f"{degrees:.2f}°"]
    if not all(spreads):
        return ["100%", f"{degrees:.2f}°"]
    rotation, shift, scale = umeyama_alignment(b, a, with_scale=True)
    apart = np.sqrt(np.square(scale * rotation @ b + shift[:, None] - a).sum(0).mean())
    return [f"{apart / spreads[0]:.1%}", f"{degrees:.2f}°"]


def row(name: str, images: list[np.ndarray], out: Path) -> list[str]:
    (forwards, its_verdict), (backwards, verdict) = (
        track(images[::step], out / name / way) for step, way in ((1, "forwards"), (-1, "backwards"))
    )
    return [name, *differences(forwards, backwards[::-1]), its_verdict, verdict]


@guarded
def main(argv: list[str] | None = None) -> int:
    args, rows = parse_arguments(argv), []
    for clip in args.clips:
        with closing(open_sequence(clip, InputOptions(mode="mono", max_frames=args.max_frames))) as sequence:
            rows.append(row(clip.name, [frame.image for frame in sequence], args.out))
    for seed in args.motorways:
        images = motorway(MOTORWAY_FRAMES, MOTORWAY_SIZE, seed).images
        rows.append(row(f"motorway {seed}", list(images), args.out))
    print(*markdown.table(["clip", "positions", "orientations", "forwards", "backwards"], rows), sep="\n")
    return 0


if __name__ == "__main__":
    sys.exit(main())
