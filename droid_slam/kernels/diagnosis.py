"""A report on which kernels run where."""

import torch

from droid_slam.kernels import native
from droid_slam.kernels.bundle import BUNDLE_ADJUST
from droid_slam.kernels.correlation import LOOKUP, LOOKUP_VOLUMES
from droid_slam.kernels.dispatch import Kernel, absence
from droid_slam.kernels.projection import DEPTH_FILTER, FRAME_DISTANCE, REPROJECT

KERNELS: tuple[Kernel, ...] = (BUNDLE_ADJUST, LOOKUP, LOOKUP_VOLUMES, REPROJECT, FRAME_DISTANCE, DEPTH_FILTER)
_CPU_ONLY = ("align_patches", "add_skew")


def _devices() -> dict[torch.device, str]:
    devices = {torch.device("cpu"): f"threads: {torch.get_num_threads()}"}
    for index in range(torch.cuda.device_count() if torch.cuda.is_available() else 0):
        gpu = torch.cuda.get_device_properties(index)
        description = f"{gpu.name}, capability {gpu.major}.{gpu.minor}, {gpu.total_memory / 2**30:.0f} GiB"
        devices[torch.device("cuda", index)] = description
    if torch.backends.mps.is_available():
        devices[torch.device("mps")] = "Apple GPU"
    return devices


def _describe_kernels(device: torch.device) -> list[str]:
    backend = native.backend_for(device)
    if backend is None:
        return [f"All kernels run in PyTorch. {absence(device) or 'This device has no native ones'}."]
    lines = []
    for kernel in KERNELS:
        fault = kernel.self_check(backend)
        in_use = "PyTorch" if fault and device.type != "cpu" else "native"
        lines.append(f"{kernel.name:<16}{in_use}, self-check {f'FAILED: {fault}' if fault else 'passed'}")
    in_use = "native" if device.type == "cpu" else "PyTorch"
    return [*lines, *(f"{name:<16}{in_use}" for name in _CPU_ONLY)]


def diagnose() -> str:
    """The devices, the kernels in use on each, and the results of their self-checks, as lines of text."""
    module = native.load()
    lines = [f"PyTorch {torch.__version__}"]
    if not isinstance(module, ImportError):
        lines.append(f"Native extension: {module.instruction_set}, {module.cuda_build or 'without CUDA'}")
    for device, description in _devices().items():
        lines += [f"{device} ({description})", *(f"  {line}" for line in _describe_kernels(device))]
    return "\n".join(lines)
