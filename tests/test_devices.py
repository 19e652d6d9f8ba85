"""The choice of a device, on stand-ins for GPUs."""

import warnings
from types import SimpleNamespace

import pytest
import torch
from torch.overrides import TorchFunctionMode

from droid_slam import Config, InputError, devices
from droid_slam.devices import choose_device, place_tracker
from droid_slam.kernels import diagnosis, native
from droid_slam.network.encoder import Encoder

NO_IMAGE = RuntimeError("CUDA error: no kernel image is available for execution on the device\nAdvice.")


@pytest.fixture
def machine(monkeypatch):
    """Two GPUs that work, until a test puts an error for PyTorch or a fault for the kernels on one."""
    state = SimpleNamespace(current=0, errors={}, faults={}, built=True, fatal=False)

    def compute_on(device):
        if device.index in state.errors:
            raise state.errors[device.index]

    def self_check(backend):
        if state.fatal:
            state.errors[backend.index] = RuntimeError("CUDA error: an illegal memory access")
        if isinstance(fault := state.faults.get(backend.index), Exception):
            raise fault
        return fault

    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)
    monkeypatch.setattr(torch.cuda, "current_device", lambda: state.current)
    monkeypatch.setattr(devices, "_compute_on", compute_on)
    monkeypatch.setattr(native, "load", object)
    monkeypatch.setattr(native, "backend_for", lambda device: device if state.built else None)
    monkeypatch.setattr(
        diagnosis, "KERNELS", [SimpleNamespace(name="lookup", self_check=self_check, is_native_on=bool)]
    )
    devices._automatic.cache_clear()
    yield state
    devices._automatic.cache_clear()


@pytest.mark.parametrize(
    ("state", "bundled", "published", "reason"),
    [
        ({}, "cuda:0", "cuda:0", None),
        ({"current": 1}, "cuda:1", "cuda:1", None),
        ({"errors": {0: NO_IMAGE}}, "cuda:1", "cuda:1", None),
        ({"errors": {0: NO_IMAGE, 1: NO_IMAGE}}, "cpu", "cpu", "no kernel image"),
        ({"built": False}, "cpu", "cuda:0", "were not built"),
        ({"faults": {0: "differs", 1: "differs"}}, "cpu", "cuda:0", "lookup kernel failed"),
        ({"faults": dict.fromkeys((0, 1), torch.cuda.OutOfMemoryError())}, "cpu", "cuda:0", "memory is full"),
    ],
)
def test_auto_takes_a_gpu_only_where_it_gains(machine, caplog, state, bundled, published, reason):
    vars(machine).update(state)
    assert [str(choose_device("auto")) for _ in range(2)] == [bundled] * 2
    assert [reason in line and "\n" not in line for line in caplog.messages] == ([True] if reason else [])
    assert str(choose_device("auto", published_size=True)) == published


def test_a_check_that_wrecks_the_gpu_leaves_even_large_weights_on_the_cpu(machine, caplog):
    machine.faults, machine.fatal = {0: "illegal", 1: "illegal"}, True
    assert choose_device("auto", published_size=True).type == "cpu" and "illegal memory" in caplog.text


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("driver", "complaint", "reason"),
    [(False, "", None), (True, "", "built without CUDA"), (True, "The driver is too old. See...", "too old")],
)
def test_a_gpu_that_pytorch_does_not_see_is_explained(
    machine, monkeypatch, caplog, driver, complaint, reason
):
    def is_available():
        if complaint:
            warnings.warn(complaint, stacklevel=1)
        return False

    monkeypatch.setattr(torch.cuda, "is_available", is_available)
    monkeypatch.setattr(torch.backends.cuda, "is_built", lambda: bool(complaint))
    monkeypatch.setattr(devices, "_DRIVER_FILES", [__file__] if driver else [])
    assert choose_device("auto").type == "cpu"
    assert [reason in line for line in caplog.messages] == ([True] if reason else [])


def test_a_named_gpu_needs_no_native_kernels_but_must_work(machine):
    machine.built, machine.current, machine.errors = False, 1, {0: NO_IMAGE}
    assert str(choose_device("cuda")) == "cuda:1"
    for name, message in (("cuda:0", "no kernel image"), ("cuda:2", "finds no device"), ("gpu", "must be")):
        with pytest.raises(InputError, match=message):
            choose_device(name)


def test_the_trial_passes_on_a_device_that_works():
    assert devices._pytorch_fault(torch.device("cpu")) is None
    assert "cannot compute on meta" in devices._pytorch_fault(torch.device("meta"))


@pytest.mark.parametrize(
    ("settings", "threaded"),
    [
        ({"device": "cpu"}, True),
        ({"device": "mps"}, False),
        ({"device": "cpu", "backend_device": "mps"}, False),
    ],
)
def test_an_apple_gpu_gets_no_second_thread(monkeypatch, caplog, settings, threaded):
    monkeypatch.setattr(torch.backends.mps, "is_available", lambda: True)
    assert place_tracker(Config(asynchronous=True, **settings), False).asynchronous == threaded
    assert len(caplog.messages) == (not threaded)


@pytest.mark.parametrize("layout", [torch.contiguous_format, torch.channels_last])
def test_the_encoder_convolves_no_view_with_gaps(layout):
    """MPS misreads those."""
    dense = []

    class Watch(TorchFunctionMode):
        def __torch_function__(self, function, types, arguments=(), keywords=None):
            if function is torch.conv2d:
                dense.append(arguments[0].is_contiguous(memory_format=layout))
            return function(*arguments, **keywords or {})

    encoder = Encoder((4, 6, 8), 8, instance_norm=True)
    with Watch():
        encoder(torch.rand(1, 3, 32, 48).contiguous(memory_format=layout))
    assert dense and all(dense)
