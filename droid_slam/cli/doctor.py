"""`droid-slam doctor`: what this installation will run on, and with what."""

import argparse
import platform
from importlib import metadata

import torch

from droid_slam import kernels
from droid_slam.devices import choose_device
from droid_slam.errors import InputError
from droid_slam.io.weights import find_weights, published_cache
from droid_slam.network.checkpoint import load_network

_LIBRARIES = ("droid-slam", "torch", "numpy", "opencv-python-headless", "av")
_EXTRAS = {"eval": "evo", "ray": "ray", "ros": "rosbags", "train": "tensorboard", "viz": "open3d"}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "The exit status is 1 if the bundled weights cannot be loaded."


def _installed(distribution: str) -> str:
    try:
        return f"{distribution} {metadata.version(distribution)}"
    except metadata.PackageNotFoundError:
        return f"{distribution} is not installed"


def _devices() -> list[str]:
    lines = [f"cpu: {platform.machine()}, {torch.get_num_threads()} threads"]
    for index in range(torch.cuda.device_count()):
        card = torch.cuda.get_device_properties(index)
        memory = card.total_memory / 2**30
        lines.append(f"cuda:{index}: {card.name}, {memory:.1f} GiB, capability {card.major}.{card.minor}")
    if not torch.cuda.device_count():
        lines.append(f"cuda: {'no device found' if torch.version.cuda else 'PyTorch was built without it'}")
    if torch.backends.mps.is_available():
        lines.append("mps: available")
    return [*lines, f"--device auto uses {choose_device('auto')}"]


def _show(title: str, lines: list[str]) -> None:
    print(title, *lines, sep="\n  ")


def run(args: argparse.Namespace) -> int:
    _show(
        "Versions",
        [f"Python {platform.python_version()} on {platform.platform()}", *map(_installed, _LIBRARIES)],
    )
    _show("Devices", _devices())
    _show("Kernels", kernels.diagnose().splitlines())
    try:
        count = sum(parameter.numel() for parameter in load_network(find_weights(None)).parameters())
        bundled, status = f"{count:,} parameters", 0
    except InputError as error:
        bundled, status = str(error), 1
    cache = published_cache()
    _show("Weights", [f"bundled: {bundled}", f"published: {cache if cache.is_file() else 'not downloaded'}"])
    _show("Extras", [f"{extra}: {_installed(distribution)}" for extra, distribution in _EXTRAS.items()])
    return status
