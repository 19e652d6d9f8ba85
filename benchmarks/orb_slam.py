"""CPU time, memory, error and delay beside ORB-SLAM3's, as Markdown: medians of runs that take turns.

The peer is run by orb_peer.py, which lies beside the recordings and says what to install. It is monocular,
and gets its frames at the camera's rate. Our timed runs have one thread, and the live one all cores.
"""

import argparse
import json
import os
import re
import sys
from collections import defaultdict
from contextlib import closing
from dataclasses import dataclass
from fractions import Fraction
from pathlib import Path

import av
import cv2
import numpy as np
from whole_runs import DEFAULT_DATA, DESK, machine, run_command, spend, truth_of

from droid_slam import StereoRig
from droid_slam.cli.guard import guarded, say
from droid_slam.errors import DroidSlamError
from droid_slam.evaluation import markdown
from droid_slam.evaluation.metrics import Comparison
from droid_slam.evaluation.trajectory import Trajectory, read_trajectory
from droid_slam.inputs.sequence import InputOptions, open_sequence

FULL_HD = (1920, 1080)
JPEG_QUALITY = 90


@dataclass(frozen=True)
class Case:
    title: str
    folder: str
    rate: int  # frames a second, after the stride
    stride: int = 1
    mode: str = "mono"
    as_video: bool = False  # enlarged, cropped to 1080p and encoded as H.264


ROWS = {
    "desk": Case("fr1/desk", DESK, 15, stride=2),
    "mh05": Case("MH_05", "MH_05_difficult", 10),
    "kitti-stereo": Case("KITTI 03, stereo", "kitti/sequences/03", 10, mode="stereo"),
    "1080p": Case("fr1/desk as 1080p video", DESK, 15, stride=2, as_video=True),
}


@dataclass(frozen=True)
class Footage:
    images: Path  # for the peer
    calibration: str
    timestamps: np.ndarray  # of those images, in the truth's time
    source: Path  # for us
    flags: list[str]


def parse_arguments(argv: list[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("data", nargs="?", type=Path, default=DEFAULT_DATA, help="the recordings; default: ../shared/data")
    add("--tools", type=Path, default=DEFAULT_DATA.parent / "tools", metavar="DIR", help="holds orb_peer.py")
    add("--python", default=sys.executable, metavar="FILE", help="one that has pyorbslam3")
    add("--rows", nargs="+", choices=ROWS, default=["desk"], help="default: desk")
    add("--runs", type=int, default=3, help="default: %(default)s")
    add("--earlier", type=Path, metavar="DIR", help="also time the default of this other, built checkout")
    add("--out", type=Path, default="runs/orb_slam", metavar="DIR", help="default: %(default)s")
    return parser.parse_args(argv)


def encode(images: list[Path], rate: int, video: Path) -> None:
    with av.open(str(video), "w") as container:
        stream = container.add_stream("libx264", Fraction(rate), {"crf": "20", "preset": "veryfast"})
        stream.width, stream.height = FULL_HD
        for file in images:
            container.mux(stream.encode(av.VideoFrame.from_ndarray(cv2.imread(str(file)), format="bgr24")))
        container.mux(stream.encode())


def prepare(case: Case, data: Path, folder: Path) -> Footage:
    (images := folder / "images").mkdir(parents=True, exist_ok=True)
    timestamps = []
    with closing(
        open_sequence(data / case.folder, InputOptions(stride=case.stride, mode="mono"))
    ) as sequence:
        camera = sequence.camera.left if isinstance(sequence.camera, StereoRig) else sequence.camera
        intrinsics, (width, height) = np.array(camera.intrinsics), sequence.size
        zoom = FULL_HD[0] / width
        top = (round(zoom * height) - FULL_HD[1]) // 2
        for count, frame in enumerate(sequence):
            timestamps.append(frame.timestamp)
            if not (file := images / f"{count:06d}.jpg").exists():
                image = frame.image if frame.image.ndim == 2 else frame.image[..., ::-1]
                if case.as_video:
                    image = cv2.resize(image, None, fx=zoom, fy=zoom)[top : top + FULL_HD[1]]
                cv2.imwrite(str(file), image, [cv2.IMWRITE_JPEG_QUALITY, JPEG_QUALITY])
    source, flags = data / case.folder, [f"--stride={case.stride}", f"--mode={case.mode}"]
    if case.as_video:
        intrinsics = zoom * intrinsics + (0, 0, (zoom - 1) / 2, (zoom - 1) / 2 - top)
        source, flags = folder / "video.mp4", [f"--calib={folder / 'calib.txt'}"]
        if not source.exists():
            encode(sorted(images.iterdir()), case.rate, source)
    calibration = " ".join(map(str, [*intrinsics, *camera.distortion]))
    (folder / "calib.txt").write_text(calibration)
    return Footage(images, calibration, np.array(timestamps), source, flags)


class Race:
    """Each method makes one run, and returns its figures by their column."""

    def __init__(self, args: argparse.Namespace, row: str) -> None:
        self._args, self._case, self._out = args, ROWS[row], (args.out / row).resolve()
        self._footage = prepare(self._case, args.data.resolve(), self._out)
        self._truth = truth_of(args.data / self._case.folder)

    def _score(self, timestamps: np.ndarray, poses: np.ndarray, metric: bool = False) -> dict[str, float]:
        ate = Comparison(self._truth, Trajectory(timestamps, poses), metric=metric).scores().ate
        return {"ate": ate, "share": 100 * len(poses) / len(self._footage.timestamps)}

    def peer(self) -> dict[str, float]:
        args, footage, out = self._args, self._footage, self._out / "peer"
        if not (vocabulary := (args.out / "vocabulary.txt").resolve()).exists():
            spend([args.python, args.tools / "orb_vocabulary.py", args.data, vocabulary], out)
        given = [vocabulary, footage.images, footage.calibration, str(self._case.rate), "1"]
        cost = spend([args.python, (args.tools / "orb_peer.py").resolve(), *given], out, cwd=out)
        delays = re.search(r"percentile: \[ *\S+ +([\d.]+)", (out / "log.txt").read_text(errors="replace"))
        rows = np.loadtxt(out / "orb.txt", ndmin=2)
        score = self._score(footage.timestamps[rows[:, 0].astype(int)], rows[:, 1:])
        return cost._asdict() | score | ({"delay": float(delays[1])} if delays else {})

    def ours(self, preset: str, checkout: Path | None = None) -> dict[str, float]:
        footage, out = self._footage, self._out / (preset if checkout is None else "earlier")
        environment = os.environ | {"OMP_NUM_THREADS": "1"}
        if checkout is not None:
            environment["PYTHONPATH"] = str(checkout.resolve())
        command = run_command(footage.source, out, [*footage.flags, f"--preset={preset}", "--device=cpu"])
        cost = spend(command, out, env=environment, cwd=out)
        path = read_trajectory(out / "trajectory.txt")
        timestamps = path.timestamps
        if self._case.as_video:
            timestamps = footage.timestamps[np.round(timestamps * self._case.rate).astype(int)]
        return cost._asdict() | self._score(timestamps, path.poses, self._case.mode == "stereo")

    def live(self) -> dict[str, float]:
        case, out = self._case, self._out / "live"
        flags = [self._args.data / case.folder, f"--stride={case.stride}", f"--rate={case.rate}"]
        environment = {name: value for name, value in os.environ.items() if name != "OMP_NUM_THREADS"}
        cost = spend([sys.executable, Path(__file__).with_name("live.py"), *flags], out, env=environment)
        figures = json.loads((out / "log.txt").read_text().splitlines()[-1])
        return {
            "cpu_seconds": cost.cpu_seconds,
            "ate": figures["final_ate"],
            "share": 100 * figures["live_poses"] / figures["frames"],
            "delay": figures["99th_percentile_ms"],
        }


def table(args: argparse.Namespace, row: str) -> list[str]:
    race, case = Race(args, row), ROWS[row]
    runners = {
        "ORB-SLAM3": race.peer,
        "default": lambda: race.ours("default"),
        "fast": lambda: race.ours("fast"),
    }
    if case.mode == "mono" and not case.as_video:
        runners["default, live"] = race.live
    if args.earlier:
        runners["earlier default"] = lambda: race.ours("default", args.earlier)
    runs: dict[str, dict[str, list[float]]] = {name: defaultdict(list) for name in runners}
    for _ in range(args.runs):
        for name, run in runners.items():
            try:
                figures = run()
            except (DroidSlamError, OSError) as error:
                say(f"{row}, {name}: failed, and is left out of the medians: {error}")
                continue
            say(f"{row}, {name}: " + ", ".join(f"{key} {value:.4g}" for key, value in figures.items()))
            for key, value in figures.items():
                runs[name][key].append(value)

    peer_seconds = np.median(runs["ORB-SLAM3"]["cpu_seconds"] or [np.nan])
    columns = {
        "cpu_seconds": ("CPU time, s", ".1f"),
        "ratio": ("over ORB-SLAM3's", ".2f"),
        "peak_megabytes": ("peak MB", ".0f"),
        "ate": ("ATE, m", ".4f"),
        "share": ("frames with a pose, %", ".0f"),
        "delay": ("99% within, ms", ".0f"),
    }
    lines = []
    for name, figures in runs.items():
        figures["ratio"] = [seconds / peer_seconds for seconds in figures["cpu_seconds"]]
        cells = (
            f"{np.median(figures[key]):{style}}" if figures[key] else ""
            for key, (_, style) in columns.items()
        )
        lines.append([name, *cells])
    return markdown.table([case.title, *(title for title, _ in columns.values())], lines)


@guarded
def main(argv: list[str] | None = None) -> int:
    args = parse_arguments(argv)
    for row in args.rows:
        print(*table(args, row), "", sep="\n", flush=True)
    print(f"Medians of {args.runs}, on {machine()}.")
    return 0


if __name__ == "__main__":
    sys.exit(main())
