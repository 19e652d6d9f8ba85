"""`droid-slam doctor`: what this installation will run on, and with what."""

import argparse
import platform
from importlib import metadata

from droid_slam import kernels
from droid_slam.devices import choose_device
from droid_slam.errors import InputError
from droid_slam.extras import EXTRA_OF
from droid_slam.network.checkpoint import load_network
from droid_slam.network.weights import find_weights, published_cache

_LIBRARIES = ("droid-slam", "torch", "numpy", "av")
# Each installs itself as `cv2`. The fullest comes first, and the one that we ask for last.
_OPENCV_WHEELS = (
    "opencv-contrib-python",
    "opencv-python",
    "opencv-contrib-python-headless",
    "opencv-python-headless",
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--benchmark",
        action="store_true",
        help="also track a rendered clip on each device, and print the speed and the agreement with the CPU",
    )
    parser.epilog = (
        "The exit status is 1 if the bundled weights cannot be loaded, or a device fails the clip."
    )


def _version(distribution: str) -> str | None:
    try:
        return metadata.version(distribution)
    except metadata.PackageNotFoundError:
        return None


def _installed(distribution: str) -> str:
    return f"{distribution} {_version(distribution) or 'is not installed'}"


def _opencv() -> list[str]:
    wheels = [name for name in _OPENCV_WHEELS if _version(name)]
    lines = [_installed(name) for name in wheels]
    if len(wheels) > 1:
        lines += [
            f"PROBLEM: {' and '.join(wheels)} overwrite each other's cv2, which can break cv2.imshow.",
            "droid-slam works with any one of them. To keep yours, run:",
            f"  pip uninstall --yes {' '.join(wheels)}",
            f"  pip install {wheels[0]}=={_version(wheels[0])}",
        ]
    return lines or ["OpenCV is not installed by pip"]


def _show(title: str, lines: list[str]) -> None:
    print(title, *lines, sep="\n  ")


def run(args: argparse.Namespace) -> int:
    _show(
        "Versions",
        [
            f"Python {platform.python_version()} on {platform.platform()}",
            *map(_installed, _LIBRARIES),
            *_opencv(),
        ],
    )
    bundled_on, published_on = (choose_device("auto", published_size) for published_size in (False, True))
    automatic = f"--device auto uses {bundled_on}"
    if published_on != bundled_on:
        automatic += f", and {published_on} for weights of the published size"
    _show("Devices and kernels", [*kernels.diagnose().splitlines(), automatic])
    try:
        count = sum(parameter.numel() for parameter in load_network(find_weights(None)).parameters())
        bundled, status = f"{count:,} parameters", 0
    except InputError as error:
        bundled, status = str(error), 1
    cache = published_cache()
    _show("Weights", [f"bundled: {bundled}", f"published: {cache if cache.is_file() else 'not downloaded'}"])
    _show("Extras", [f"{extra}: {_installed(distribution)}" for distribution, extra in EXTRA_OF.items()])
    if args.benchmark and not status:
        from droid_slam.evaluation.device_trial import compare_devices  # only here, as it is slow to load

        print("\nBenchmark", flush=True)
        lines, passed = compare_devices()
        print(*lines, sep="\n")
        status = int(not passed)
    return status
