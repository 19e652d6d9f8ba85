"""The flags that several commands share, declared once. A flag left out keeps its dataclass's default."""

import argparse
from dataclasses import fields
from typing import Any, get_args

from droid_slam.cli.guard import guarded
from droid_slam.config import MATCHERS, ORIGINAL_FLAGS, PRESETS, SCHEDULES, Config
from droid_slam.inputs.options import LENSES, MODES, OWN_IMU, InputOptions

__all__ = ["add_config_arguments", "add_input_arguments", "config_from", "guarded", "input_options_from"]


def _spellings(name: str) -> list[str]:
    """With hyphens, and with the original's underscores."""
    return list(dict.fromkeys((f"--{name.replace('_', '-')}", f"--{name}")))


def _given(args: argparse.Namespace, settings: Any) -> dict[str, Any]:
    values = {setting.name: getattr(args, setting.name, None) for setting in fields(settings)}
    return {name: value for name, value in values.items() if value is not None}


def add_config_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("tracking").add_argument
    add("--preset", choices=PRESETS, help="speed against accuracy")
    add("--schedule", choices=SCHEDULES, help="'original' is the paper's system, which its weights choose")
    add("--matcher", choices=MATCHERS, help="the network (default), or classical optical flow")
    add("--weights", metavar="FILE", help="a weights file, or 'published' to download the paper's")
    add("--refine", action=argparse.BooleanOptionalAction, help="align matches at full resolution")
    add("--hindsight", action=argparse.BooleanOptionalAction, help="track doubtful stretches again (default)")
    add(
        "--solve-focal", action="store_true", help="estimate the focal length and distortion, despite --calib"
    )
    add(*_spellings("image_size"), type=int, nargs=2, metavar=("H", "W"), help="the working size")
    add("--device", help="auto (default), cpu, cuda, cuda:N or mps")
    add(
        "--asynchronous",
        action="store_true",
        help="run the keyframes and the backend on threads of their own",
    )
    for thread in ("frontend", "backend"):
        add(*_spellings(f"{thread}_device"), metavar="DEVICE", help=f"another device for the {thread}")

    add = parser.add_argument_group("the original's schedule (distances in cells of 8 pixels)").add_argument
    for flag in ORIGINAL_FLAGS:
        kind = get_args(flag.type)[0]
        add(
            *_spellings(flag.name), type=kind, metavar="N" if kind is int else "X", help=flag.metadata["help"]
        )


def config_from(args: argparse.Namespace) -> Config:
    settings = _given(args, Config)
    if "image_size" in settings:
        settings["image_size"] = tuple(settings["image_size"])
    return Config(**settings)


def add_input_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("input").add_argument
    add("--calib", metavar="FILE", help="a calibration; without one the lens is estimated")
    add("--lens", choices=LENSES, help="360 is equirectangular; default: as the input says or looks")
    add("--mode", choices=MODES, help="default: the richest that the input has")
    add("--stride", type=int, metavar="N", help="use every Nth frame")
    add("--start", type=int, metavar="N", help="the first frame to use, counting from 0")
    add("--max-frames", type=int, metavar="N", help="stop after using N frames")
    add("--right", metavar="DIR", help="the right camera's folder, video or topic")
    add("--side-by-side", action=argparse.BooleanOptionalAction, help="frames hold the left and right views")
    add("--right-calib", metavar="FILE", help="the right camera's calibration, if it has its own file")
    add("--baseline", type=float, metavar="METRES", help="the distance between the stereo cameras")
    add("--depth", metavar="DIR", help="the folder or topic of depth maps")
    add("--depth-scale", type=float, metavar="UNITS_PER_METRE", help="default: 1000, or 1 for floats")
    add(
        "--masks", metavar="DIR", help="masks, white where pixels are to be ignored; one may serve all frames"
    )
    add("--invert-masks", action="store_true", help="ignore the black pixels instead")
    add("--keep-bars", action="store_true", help="do not crop black bars")
    add("--keep-frames", action="store_true", help="drop no frame of a live input, however late it gets")
    add("--imu", nargs="?", const=OWN_IMU, metavar="FILE", help="use the input's IMU, or this CSV or topic")
    add("--imu-calib", metavar="FILE", help="the IMU's pose or noise, as Kalibr or EuRoC state them")
    add("--topic", help="the image topic of a ROS bag")


def input_options_from(args: argparse.Namespace) -> InputOptions:
    return InputOptions(**_given(args, InputOptions))
