"""Chooses the device to compute on."""

import functools
import logging
import os
import warnings
from typing import NamedTuple

import torch
from torch.nn import functional

from droid_slam.config import Config
from droid_slam.errors import InputError
from droid_slam.kernels.diagnosis import kernel_fault
from droid_slam.kernels.dispatch import absence

logger = logging.getLogger(__name__)

_CPU = torch.device("cpu")
_DRIVER_FILES = ("/dev/nvidiactl", "/dev/nvhost-gpu")  # the second is a Jetson's


class Placement(NamedTuple):
    frontend: torch.device  # of its map, patches and adjustments
    backend: torch.device
    asynchronous: bool
    network: torch.device  # of the frontend's matcher


def place_tracker(config: Config, published_size: bool, light_frontend: bool = False) -> Placement:
    """Where a tracker's parts run, and whether the backend gets a thread of its own.

    A `light_frontend` does so little for a frame that launching it on a GPU would take longer than doing
    it. It stays on the host, apart from its network, unless `config.frontend_device` names a device.
    """
    network, backend = (
        choose_device(name or config.device, published_size)
        for name in (config.frontend_device, config.backend_device)
    )
    frontend = _CPU if light_frontend and config.frontend_device in (None, "auto") else network
    if config.asynchronous and "mps" in (network.type, backend.type):
        logger.warning("An Apple GPU cannot serve two threads, so the backend does not run asynchronously.")
        return Placement(frontend, backend, False, network)
    return Placement(frontend, backend, config.asynchronous, network)


def gpu_in_use(config: Config) -> torch.device | None:
    """The CUDA device of these settings' backend, if this process has CUDA running already."""
    if not torch.cuda.is_initialized():
        return None
    try:
        device = choose_device(config.backend_device or config.device)
    except InputError:  # The settings may come from another machine.
        return None
    return device if device.type == "cuda" else None


def choose_device(name: str, published_size: bool = False) -> torch.device:
    """`name` is auto, cpu, cuda, cuda:N or mps. `published_size` tells auto how large the network is."""
    if name == "auto":
        return _automatic(published_size)
    kind, _, number = name.partition(":")
    if name == "cpu" or (name == "mps" and torch.backends.mps.is_available()):
        return torch.device(name)
    if name != "mps" and not (name == "cuda" or (kind == "cuda" and number.isdecimal())):
        raise InputError(f"The device must be auto, cpu, cuda, cuda:N or mps, not {name!r}.")
    if kind != "cuda" or int(number or 0) >= torch.cuda.device_count():
        raise InputError(f"PyTorch finds no device {name} on this machine; use the device cpu.")
    device = torch.device("cuda", int(number)) if number else _gpus()[0]
    if fault := _pytorch_fault(device):
        raise InputError(f"{fault}; use the device cpu.")
    return device


@functools.cache
def _automatic(published_size: bool) -> torch.device:
    """The first GPU that works and will be faster than the CPU, or else the CPU."""
    with warnings.catch_warnings(record=True) as complaints:  # PyTorch's run to many lines
        warnings.simplefilter("always")
        faults = []
        for device in _gpus() if torch.cuda.is_available() else ():
            if not (fault := _gpu_fault(device, published_size)):
                return device
            faults.append(fault)
    if not faults and any(map(os.path.exists, _DRIVER_FILES)):
        if complaints:
            faults.append(f"PyTorch cannot use the GPU ({_first_sentence(complaints[0].message)})")
        elif not torch.backends.cuda.is_built():
            faults.append("This PyTorch was built without CUDA")
    if faults:
        logger.warning("Running on the CPU. %s.", faults[0])
    return _CPU


def _gpus() -> list[torch.device]:
    """All that are visible, beginning with PyTorch's current one."""
    count = torch.cuda.device_count()
    try:
        first = torch.cuda.current_device()
    except Exception:  # `_pytorch_fault` meets it again, and reports it
        first = 0
    return [torch.device("cuda", (first + step) % count) for step in range(count)]


def _gpu_fault(device: torch.device, published_size: bool) -> str | None:
    if not published_size and (reason := absence(device)):
        return reason  # known without opening the GPU, which takes seconds and some of its memory
    if fault := _pytorch_fault(device):
        return fault
    fault = kernel_fault(device)
    # A large network gains more from a GPU than the twins lose, unless the check has left it unusable.
    return _pytorch_fault(device) if fault and published_size else fault


def _pytorch_fault(device: torch.device) -> str | None:
    """Found by trying, which covers a card that is too old or too new, a full one and a broken cuDNN."""
    try:
        _compute_on(device)
    except Exception as error:  # CUDA's start raises several unrelated types.
        return f"PyTorch {torch.__version__} cannot compute on {device} ({_first_sentence(error)})"
    return None


def _compute_on(device: torch.device) -> None:
    ones = torch.ones(8, 8, 8, 8, dtype=torch.float16, device=device)
    (functional.conv2d(ones, ones[..., :3, :3], padding=1) @ ones).float().sum().item()


def _first_sentence(error: object) -> str:
    return str(error).strip().partition("\n")[0].partition(". ")[0].rstrip(".") or type(error).__name__
