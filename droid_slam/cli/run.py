"""`droid-slam run`: track one input and write the results."""

import argparse
import time
from pathlib import Path

import numpy as np

from droid_slam.cli.export import add_export_argument, export_options_from
from droid_slam.cli.options import add_config_arguments, add_input_arguments, config_from, input_options_from
from droid_slam.cli.web import add_web_arguments, site_from
from droid_slam.pipeline.run import run_input
from droid_slam.result import Result


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("input", metavar="INPUT", help="a video, image folder, dataset sequence, bag, URL or camera index")
    add("--out", metavar="DIR", type=Path, required=True, help="the folder for the results")
    add("--map", metavar="DIR", type=Path, help="the results of an earlier run, in whose world to track")
    add_export_argument(parser)
    add("--view", action="store_true", help="show the map in a window while tracking")
    add("--quiet", action="store_true", help="show no progress bar")
    add_web_arguments(parser)
    add_input_arguments(parser)
    add_config_arguments(parser)


def summary(result: Result, seconds: float) -> str:
    frames = len(result.poses)
    lines = [
        f"Tracked {result.tracked.sum()} of {frames} frames, with {len(result.keyframes)} keyframes, "
        f"in {seconds:.1f} s ({frames / seconds:.1f} frames/s)."
    ]
    if dropped := result.counts.get("dropped"):
        lines.append(f"{dropped} frames were dropped, as they came faster than they could be tracked.")
    steps = np.linalg.norm(np.diff(result.poses[:, :3], axis=0), axis=1)
    length = steps[np.diff(result.segments) == 0].sum()
    lines.append(f"The path is {length:.2f} m long." if result.metric else "The scale is arbitrary.")
    if result.saved_map is not None:
        lines.append(f"{result.counts['in_map']} frames are in the saved map's world and scale.")
    if result.frame_intrinsics is not None:
        focals = result.frame_intrinsics[:, 0]
        lines.append(
            f"The lens zooms between focal lengths of {focals.min():.1f} and {focals.max():.1f} pixels."
        )
    elif result.config.solve_focal:
        lines.append(f"The estimated focal length is {result.intrinsics[0]:.1f} pixels.")
    return "\n".join(lines)


def verdict_line(result: Result) -> str:
    if not result.doubts:
        return f"Verdict: {result.verdict}."
    longest = max(result.doubts, key=lambda doubt: doubt.last - doubt.first)
    others = f" The report lists {len(result.doubts) - 1} more." if len(result.doubts) > 1 else ""
    return f"Verdict: {result.verdict}. {longest}{others}"


def run(args: argparse.Namespace) -> int:
    started = time.perf_counter()
    result = run_input(
        args.input,
        args.out,
        input_options_from(args),
        config_from(args),
        exports=args.export,
        export_options=export_options_from(args),
        progress=not args.quiet,
        viewer=site_from(args, args.out) or args.view,
        map=args.map,
    )
    print(summary(result, time.perf_counter() - started))
    print(f"The results are in {args.out}.")
    print(verdict_line(result))
    return 0
