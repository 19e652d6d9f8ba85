"""Calling into the compiled extension."""

import functools
import importlib
from dataclasses import dataclass
from types import ModuleType
from typing import Any

import torch
from torch import Tensor
from torch.utils.dlpack import to_dlpack

from droid_slam.errors import InputError

_HOST = -1


@functools.cache
def load() -> ModuleType | ImportError:
    """The extension, or why there is none."""
    try:
        return importlib.import_module("droid_slam._native")
    except ImportError as error:
        return error


def _exported(value: Any) -> Any:
    if isinstance(value, Tensor):
        return to_dlpack(value.contiguous())
    return [_exported(item) for item in value] if isinstance(value, list) else value


@dataclass(frozen=True)
class Backend:
    """One device's compiled kernels."""

    module: ModuleType
    kernels: Any
    device: torch.device

    def call(self, function: str, *arguments: Any) -> Any:
        """Run a binding. Tensors that it writes to must be contiguous; the others are made so."""
        binding, threads = getattr(self.module, function), torch.get_num_threads()
        exported = [_exported(argument) for argument in arguments]
        try:
            if self.device.type == "cpu":
                return binding(self.module.Call(self.kernels, threads, _HOST, 0), *exported)
            with torch.cuda.device(self.device):
                stream = torch.cuda.current_stream().cuda_stream
                return binding(self.module.Call(self.kernels, threads, self.device.index, stream), *exported)
        except ValueError as error:
            raise InputError(str(error)) from None

    def empty(self, *shape: int, dtype: torch.dtype = torch.float32) -> Tensor:
        return torch.empty(shape, dtype=dtype, device=self.device)

    def scratch(self, size: int) -> Any:
        """`size` bytes, as the bindings take them."""
        return _exported(self.empty(size, dtype=torch.uint8))


@functools.cache
def backend_for(device: torch.device) -> Backend | None:
    """None where nothing was compiled for that kind of device."""
    module = load()
    if isinstance(module, ImportError):
        return None
    kernels = {"cpu": module.cpu_kernels, "cuda": module.cuda_kernels}.get(device.type)
    return None if kernels is None else Backend(module, kernels, device)
