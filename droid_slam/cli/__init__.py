"""The `droid-slam` command. Each subcommand is a module here, imported only when it is chosen."""

import argparse
import importlib
import sys
from collections.abc import Sequence
from typing import NoReturn

from droid_slam.cli.guard import guarded
from droid_slam.process import run_as_program

COMMANDS = {
    "run": "track a video, image folder, dataset, bag, stream or camera",
    "view": "look at a finished run in 3D",
    "export": "write a finished run in another tool's format",
    "batch": "run many inputs, locally or on a Ray cluster",
    "eval": "score the tracker on a benchmark",
    "doctor": "show the devices, kernels, weights and extras in use",
}


class _Version(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: object, **__: object) -> None:
        from importlib.metadata import version

        print("droid-slam", version("droid-slam"))
        parser.exit()


@guarded
def main(argv: Sequence[str] | None = None) -> int:
    argv = sys.argv[1:] if argv is None else list(argv)
    parser = argparse.ArgumentParser(
        prog="droid-slam", description="Camera trajectories and dense maps from video."
    )
    parser.add_argument("--version", action=_Version, nargs=0, help="show the version and exit")
    subparsers = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for name, summary in COMMANDS.items():
        subparser = subparsers.add_parser(
            name, help=summary, description=f"{summary[0].upper()}{summary[1:]}."
        )
        if argv[:1] == [name]:
            command = importlib.import_module(f"{__name__}.{name}")
            command.add_arguments(subparser)
    args = parser.parse_args(argv or ["--help"])
    return command.run(args)


def program() -> NoReturn:
    """`main`, where it is all that the process does."""
    run_as_program(main)
