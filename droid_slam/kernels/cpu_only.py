"""For the kernels that are native on the CPU alone; elsewhere their twins run."""

from torch import Tensor

from droid_slam.kernels.dispatch import backend_or_warn
from droid_slam.kernels.native import Backend


def cpu_backend(tensor: Tensor) -> Backend | None:
    """The native kernels, if they were built and `tensor` is an ordinary one on the CPU."""
    return backend_or_warn(tensor.device) if type(tensor) is Tensor and tensor.device.type == "cpu" else None
