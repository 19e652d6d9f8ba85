"""Real recordings made as hard as everyday footage: each cell's ATE and verdict, as Markdown.

The footage comes from harden.py, which lies beside the recordings. A cell with over three times the
error of the plain recording from the same frame gives that ratio.
"""

import argparse
import json
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from itertools import product
from pathlib import Path
from typing import NamedTuple

from whole_runs import DEFAULT_DATA, measure, run_command

from droid_slam.cli.guard import guarded, say
from droid_slam.errors import DroidSlamError
from droid_slam.evaluation import markdown
from droid_slam.evaluation.trajectory import read_trajectory

FRAMES = {"desk": 150, "xyz": 130, "mh05": 150, "kitti": 99}
CONTROL = "plain"
KINDS = (CONTROL, "person", "passing", "overlay", "dim", "wide", "zoom")
FAR_OFF = 3


class Cell(NamedTuple):
    recording: str
    start: int
    kind: str


class Score(NamedTuple):
    ate: float  # metres
    verdict: str


def parse_arguments(argv: list[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__, epilog="Flags after -- go to droid-slam run.")
    add = parser.add_argument
    add("flags", nargs="*", help=argparse.SUPPRESS)
    add("--harden", type=Path, default=DEFAULT_DATA.parent / "tools" / "harden.py", metavar="FILE")
    add("--rows", nargs="+", choices=FRAMES, default=list(FRAMES), help="default: all")
    add("--columns", nargs="+", choices=KINDS, default=list(KINDS), help="default: all")
    add("--start", nargs="+", type=int, default=[0], metavar="N", help="a row for each of these first frames")
    add("--masks", action="store_true", help="pass the true masks of what is pasted in")
    add("--jobs", type=int, default=1, help="runs at a time")
    add("--out", type=Path, default="runs/hardships", metavar="DIR", help="default: %(default)s")
    return parser.parse_args(argv)


def footage(args: argparse.Namespace, cell: Cell) -> Path:
    """Made once, and kept."""
    folder = args.out / f"{cell.recording}.{cell.kind}.{cell.start}"
    if not (folder / "truth.txt").is_file():
        shutil.rmtree(folder / "images", ignore_errors=True)
        shutil.rmtree(folder / "true_masks", ignore_errors=True)
        part = [f"--start={cell.start}", f"--frames={FRAMES[cell.recording]}"]
        if subprocess.run([sys.executable, args.harden, cell.kind, cell.recording, folder, *part]).returncode:
            raise DroidSlamError(f"{args.harden} could not make {folder}.")
    return folder


def score(args: argparse.Namespace, cell: Cell) -> Score:
    folder = footage(args, cell)
    given = {"calib": folder / "calib.txt"} | ({"masks": folder / "true_masks"} if args.masks else {})
    flags = [f"--{name}={path}" for name, path in given.items() if path.exists()]
    out = folder / "result"
    run = measure(
        run_command(folder / "images", out, flags + args.flags), out, read_trajectory(folder / "truth.txt")
    )
    report = json.loads((out / "report.json").read_text())
    doubts = ", ".join(f"{doubt['kind']} {doubt['first']}-{doubt['last']}" for doubt in report["doubts"])
    say(f"{folder.name}: {run.ate:.4f} m, {report['verdict']} {doubts} ({run.seconds:.0f} s)")
    return Score(run.ate, report["verdict"])


def text_of(own: Score, control: Score | None) -> str:
    ratio = own.ate / control.ate if control else 0
    return f"{own.ate:.4f} {own.verdict}" + (f" ({ratio:.1f} times)" if ratio > FAR_OFF else "")


@guarded
def main(argv: list[str] | None = None) -> int:
    args = parse_arguments(argv)
    cells = [Cell(name, start, kind) for start, name, kind in product(args.start, args.rows, args.columns)]
    with ThreadPoolExecutor(args.jobs) as runs:
        scores = dict(zip(cells, runs.map(lambda cell: score(args, cell), cells), strict=True))
    table = [
        [
            f"{name} from {start}" if start else name,
            *(
                text_of(scores[Cell(name, start, kind)], scores.get(Cell(name, start, CONTROL)))
                for kind in args.columns
            ),
        ]
        for name, start in product(args.rows, args.start)
    ]
    print(*markdown.table(["recording", *args.columns], table), sep="\n")
    return 0


if __name__ == "__main__":
    sys.exit(main())
