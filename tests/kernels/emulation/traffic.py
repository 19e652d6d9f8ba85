"""Run by test_emulation.py: what the CUDA sources ask of a GPU is what the traffic benchmark charges."""

import ctypes
import os

import pytest
import torch
from kernels import inputs
from stand_in_gpu import Traffic, native_traffic

from droid_slam.kernels import native
from droid_slam.kernels.bundle import BUNDLE_ADJUST
from droid_slam.kernels.diagnosis import KERNELS

ONE_BATCH = [(0, 1), (1, 0), (1, 2), (2, 1)]


@pytest.fixture
def calls(backend, monkeypatch):
    """For each call of a binding: the traffic that the emulation saw, and that which is charged."""
    library = ctypes.CDLL(os.environ["DROID_SLAM_TEST_EMULATED_CUDA"])
    counters, call, made = (ctypes.c_int * 3).in_dll(library, "droid_traffic"), native.Backend.call, []

    def counted(self, function, *arguments):
        counters[:] = 0, 0, 0
        result = call(self, function, *arguments)
        if self is backend:
            made.append((Traffic(*counters), native_traffic(function, arguments)))
        return result

    monkeypatch.setattr(native.Backend, "call", counted)
    return made


def test_each_kernel_is_charged_what_it_asks(backend, calls):
    for kernel in KERNELS:
        if not kernel.cpu_only and kernel is not BUNDLE_ADJUST:
            kernel.probe(lambda *given, kernel=kernel: kernel.compiled(backend, *given), torch.device("cpu"))
    for motion_only, steps in ((False, 1), (False, 3), (True, 2)):
        BUNDLE_ADJUST.compiled(backend, inputs.problem(ONE_BATCH, motion_only=motion_only, steps=steps))
    seen, charged = zip(*calls, strict=True)
    assert seen == charged
