"""A report on which kernels run where."""

import torch

from droid_slam.kernels import native
from droid_slam.kernels.bundle import BUNDLE_ADJUST
from droid_slam.kernels.correlation import LOOKUP, LOOKUP_VOLUMES
from droid_slam.kernels.dispatch import Kernel, absence
from droid_slam.kernels.layers import CONVOLVE, INSTANCE_NORM
from droid_slam.kernels.matches import MATCH_ERRORS, WEIGH_MATCHES
from droid_slam.kernels.measure import MEASURE_PATCHES
from droid_slam.kernels.planes import FIT_PLANES
from droid_slam.kernels.projection import DEPTH_FILTER, FRAME_DISTANCE, REPROJECT
from droid_slam.kernels.refine import ALIGN_PATCHES
from droid_slam.kernels.resample import RESAMPLE
from droid_slam.kernels.shutter import ADD_SKEW
from droid_slam.kernels.smoothness import MEDIAN_PRIOR, TYPICAL_DISPARITIES

KERNELS: tuple[Kernel, ...] = (
    BUNDLE_ADJUST,
    LOOKUP,
    LOOKUP_VOLUMES,
    REPROJECT,
    FRAME_DISTANCE,
    DEPTH_FILTER,
    ALIGN_PATCHES,
    ADD_SKEW,
    CONVOLVE,
    INSTANCE_NORM,
    RESAMPLE,
    MEASURE_PATCHES,
    WEIGH_MATCHES,
    MATCH_ERRORS,
    MEDIAN_PRIOR,
    FIT_PLANES,
    TYPICAL_DISPARITIES,
)


def _self_check(kernel: Kernel, backend: native.Backend) -> str | None:
    try:
        return kernel.self_check(backend)
    except torch.cuda.OutOfMemoryError:
        return "the GPU's memory is full"


def kernel_fault(device: torch.device) -> str | None:
    """Why a CPU or CUDA device cannot run all the native kernels, as a sentence. None if it can."""
    backend = native.backend_for(device)
    if backend is None:
        return absence(device)
    for kernel in KERNELS:
        if kernel.is_native_on(device) and (fault := _self_check(kernel, backend)):
            return f"The {kernel.name} kernel failed its self-check on {device} ({fault})"
    return None


def _describe_gpu(index: int) -> str:
    try:
        gpu = torch.cuda.get_device_properties(index)
    except (RuntimeError, torch.cuda.DeferredCudaCallError):
        return "PyTorch cannot open it"
    return f"{gpu.name}, capability {gpu.major}.{gpu.minor}, {gpu.total_memory / 2**30:.0f} GiB"


def _devices() -> dict[torch.device, str]:
    devices = {torch.device("cpu"): f"threads: {torch.get_num_threads()}"}
    for index in range(torch.cuda.device_count() if torch.cuda.is_available() else 0):
        devices[torch.device("cuda", index)] = _describe_gpu(index)
    if torch.backends.mps.is_available():
        devices[torch.device("mps")] = "Apple GPU"
    return devices


def _describe_kernels(device: torch.device) -> list[str]:
    backend = native.backend_for(device)
    if backend is None:
        return [f"All kernels run in PyTorch. {absence(device) or 'This device has no native ones'}."]
    lines = []
    for kernel in KERNELS:
        if not kernel.is_native_on(device):
            lines.append(f"{kernel.name:<19}PyTorch")
            continue
        fault = _self_check(kernel, backend)
        in_use = "PyTorch" if fault and device.type != "cpu" else "native"
        lines.append(f"{kernel.name:<19}{in_use}, self-check {f'FAILED: {fault}' if fault else 'passed'}")
    return lines


def diagnose() -> str:
    """The devices, the kernels in use on each, and the results of their self-checks, as lines of text."""
    module = native.load()
    lines = [f"PyTorch {torch.__version__}"]
    if not isinstance(module, ImportError):
        lines.append(f"Native extension: {module.instruction_set}, {module.cuda_build or 'without CUDA'}")
    for device, description in _devices().items():
        lines += [f"{device} ({description})", *(f"  {line}" for line in _describe_kernels(device))]
    return "\n".join(lines)
