"""Choosing between a native kernel and its PyTorch twin."""

import functools
import logging
import threading
from collections.abc import Callable, Sequence
from typing import Any, Generic, TypeVar

import torch
from torch import Tensor

from droid_slam.kernels import native
from droid_slam.kernels.native import Backend

Output = TypeVar("Output")
Probe = Callable[[Callable[..., Any], torch.device], Sequence[Tensor]]
"""Runs an implementation on a tiny input on a device, and returns all that it computed."""

_CPU = torch.device("cpu")
_CHECK_TOLERANCE = 2e-3

logger = logging.getLogger(__name__)


def absence(device: torch.device) -> str | None:
    """Why a device that could have native kernels has none."""
    module = native.load()
    if device.type not in ("cpu", "cuda") or native.backend_for(device):
        return None
    if isinstance(module, ImportError):
        return f"The native kernels are missing ({module}); reinstall with a C++17 compiler"
    return "The CUDA kernels were not built; reinstall with nvcc on the PATH"


@functools.cache
def _warn_once(reason: str) -> None:
    logger.warning("%s. Until then, slower ones in PyTorch run.", reason)


def backend_or_warn(device: torch.device) -> Backend | None:
    """The device's native kernels. If it should have them and does not, that is said once."""
    if reason := absence(device):
        _warn_once(reason)
    return native.backend_for(device)


def _in_full_precision(twin: Callable[..., Output]) -> Callable[..., Output]:
    """Native code ignores autocast, so a twin must too."""

    def run(*arguments: Any) -> Output:
        with torch.autocast("cpu", enabled=False), torch.autocast("cuda", enabled=False):
            return twin(*arguments)

    return run


class Kernel(Generic[Output]):
    """A native implementation, which takes a Backend first, and its twin.

    A kernel is `cpu_only` where PyTorch serves a GPU as well as native code could.
    """

    def __init__(
        self,
        name: str,
        compiled: Callable[..., Output],
        twin: Callable[..., Output],
        probe: Probe,
        cpu_only: bool = False,
        tolerance: float = _CHECK_TOLERANCE,
    ) -> None:
        self.name, self.compiled, self.twin, self.probe = name, compiled, _in_full_precision(twin), probe
        self.cpu_only, self._tolerance = cpu_only, tolerance
        self._chosen: dict[torch.device, Callable[..., Output]] = {}
        self._choosing = threading.Lock()

    def on(self, tensor: Tensor) -> Callable[..., Output]:
        """The implementation for arguments that live where `tensor` does."""
        if type(tensor) not in (Tensor, torch.nn.Parameter):  # such as fake tensors, which have no memory
            return self.twin
        device = tensor.device
        if device not in self._chosen:
            with self._choosing:
                if device not in self._chosen:
                    backend = backend_or_warn(device) if self.is_native_on(device) else None
                    self._chosen[device] = self.choose(backend, check=device != _CPU)
        return self._chosen[device]

    def is_native_on(self, device: torch.device) -> bool:
        return device == _CPU or not self.cpu_only

    def choose(self, backend: Backend | None, check: bool) -> Callable[..., Output]:
        if backend is None:
            return self.twin
        if check and (fault := self.self_check(backend)):
            message = "The %s kernel failed its self-check on %s (%s), so a slower one in PyTorch runs."
            logger.warning(message, self.name, backend.device, fault)
            return self.twin
        return functools.partial(self.compiled, backend)

    def self_check(self, backend: Backend) -> str | None:
        """What is wrong with the native kernel, judged by the twin on the CPU. None if nothing is."""
        with torch.inference_mode(False), torch.enable_grad(), torch.autocast("cpu", enabled=False):
            expected = self.probe(self.twin, _CPU)
            try:
                outputs = self.probe(functools.partial(self.compiled, backend), backend.device)
                actual = [output.cpu() for output in outputs]
            except torch.cuda.OutOfMemoryError:
                raise
            except (RuntimeError, ValueError, TypeError) as error:
                return str(error).partition("\n")[0] or type(error).__name__
        for got, wanted in zip(actual, expected, strict=True):
            if not torch.allclose(got.double(), wanted.double(), self._tolerance, self._tolerance):
                return "its results differ from PyTorch's"
        return None
