import ctypes
import functools
import json
import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch

from droid_slam.kernels import native

HERE = Path(__file__).parent
EMULATED_LIBRARY = os.environ.get("DROID_SLAM_TEST_EMULATED_CUDA")
CAPSULE_NAME = b"droid_slam.Kernels"


def emulated_backend():
    """The CUDA sources as built for the host by test_emulation.py, behind the real bindings."""
    kernels = ctypes.CDLL(EMULATED_LIBRARY).droid_cuda_kernels
    kernels.restype = ctypes.c_void_p
    signature = ctypes.PYFUNCTYPE(ctypes.py_object, ctypes.c_void_p, ctypes.c_char_p, ctypes.c_void_p)
    capsule = signature(("PyCapsule_New", ctypes.pythonapi))(kernels(), CAPSULE_NAME, None)
    return native.Backend(native.load(), capsule, torch.device("cpu"))


@pytest.fixture(scope="session")
def cpu_backend():
    backend = native.backend_for(torch.device("cpu"))
    assert backend, f"build the extension with `python setup.py build_ext --inplace`: {native.load()}"
    return backend


@pytest.fixture(scope="session", params=["emulated"] if EMULATED_LIBRARY else ["cpu", "cuda"])
def backend(request, cpu_backend):
    if request.param == "emulated":
        return emulated_backend()
    if request.param == "cpu":
        return cpu_backend
    if not torch.cuda.is_available():
        pytest.skip("there is no GPU")
    backend = native.backend_for(torch.device("cuda", 0))
    assert backend, "there is a GPU, but the extension was built without CUDA"
    return backend


@pytest.fixture
def compiled(backend):
    """Turns a kernel into its native implementation, with tensors going to the device and back."""

    def move(value, device):
        if isinstance(value, list | tuple):
            return [move(item, device) for item in value]
        return value.to(device) if isinstance(value, torch.Tensor) else value

    def run(kernel, *arguments):
        return move(kernel.compiled(backend, *move(arguments, backend.device)), "cpu")

    return lambda kernel: functools.partial(run, kernel)


@pytest.fixture(scope="session")
def rerun(tmp_path_factory):
    """Runs some of these tests again, each run in its own process: {name: (environment, selection)}."""

    def run(runs, environment=None):
        folder = tmp_path_factory.mktemp("rerun")
        command = [sys.executable, HERE / "rerun.py", folder, json.dumps(runs)]
        path = os.pathsep.join([str(Path(native.__file__).parents[2]), os.environ.get("PYTHONPATH", "")])
        environment = os.environ | {"OMP_NUM_THREADS": "1", "PYTHONPATH": path} | (environment or {})
        subprocess.run(command, env=environment, check=True, timeout=900)
        codes = json.loads((folder / "codes.json").read_text())
        return {name: (codes[name], (folder / f"{name}.log").read_text()) for name in runs}

    return run


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)
