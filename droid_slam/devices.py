"""Chooses the device to compute on."""

import torch

from droid_slam.errors import InputError


def choose_device(name: str) -> torch.device:
    """`name` is auto, cpu, cuda, cuda:N or mps. Auto is the first CUDA device, or else the CPU."""
    if name == "auto":
        return torch.device("cuda:0" if torch.cuda.is_available() else "cpu")
    kind, _, number = name.partition(":")
    if name == "cpu" or (name == "mps" and torch.backends.mps.is_available()):
        return torch.device(name)
    if name != "mps" and not (name == "cuda" or (kind == "cuda" and number.isdecimal())):
        raise InputError(f"The device must be auto, cpu, cuda, cuda:N or mps, not {name!r}.")
    if kind == "cuda" and int(number or 0) < torch.cuda.device_count():
        return torch.device("cuda", int(number or 0))
    raise InputError(f"PyTorch finds no device {name} on this machine; use the device cpu.")
