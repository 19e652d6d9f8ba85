import logging
import sys

import pytest
import torch
from kernels import inputs
from torch._subclasses import FakeTensorMode

from droid_slam import kernels
from droid_slam.errors import InputError
from droid_slam.kernels import dispatch, native
from droid_slam.kernels.diagnosis import KERNELS
from droid_slam.kernels.projection import REPROJECT


def like_reproject(compiled):
    return dispatch.Kernel("reproject", compiled, REPROJECT.twin, REPROJECT.probe)


def a_little_off(*arguments):
    coords, valid = REPROJECT.compiled(*arguments)
    coords[-1, -1, -1, -1] += 0.2
    return coords, valid


def failing_to_launch(*arguments):
    raise RuntimeError("CUDA: no kernel image is available for execution on the device")


@pytest.fixture
def without_extension(monkeypatch):
    caches = (native.load, native.backend_for, dispatch._warn_once)
    monkeypatch.setitem(sys.modules, "droid_slam._native", None)
    for kernel in KERNELS:
        monkeypatch.setattr(kernel, "_chosen", {})
    for cache in caches:
        cache.cache_clear()
    yield
    for cache in caches:
        cache.cache_clear()


@pytest.mark.parametrize("kernel", KERNELS, ids=lambda kernel: kernel.name)
def test_the_self_check_passes_in_any_mode_and_draws_no_random_numbers(backend, cpu_backend, kernel):
    backend = cpu_backend if kernel.cpu_only else backend
    state = torch.get_rng_state()
    with torch.inference_mode(), torch.autocast(backend.device.type):
        assert kernel.self_check(backend) is None
    assert torch.get_rng_state().equal(state)


@pytest.mark.parametrize(
    ("compiled", "fault"), [(a_little_off, "differ"), (failing_to_launch, "no kernel image")]
)
def test_a_faulty_kernel_warns_once_and_gives_way_to_its_twin(
    cpu_backend, monkeypatch, caplog, compiled, fault
):
    monkeypatch.setattr(native, "backend_for", lambda device: cpu_backend)
    kernel, on_accelerator = like_reproject(compiled), torch.empty(0, device="meta")
    assert kernel.on(on_accelerator) is kernel.on(on_accelerator) is kernel.twin
    assert len(caplog.records) == 1 and fault in caplog.text
    assert like_reproject(REPROJECT.compiled).on(on_accelerator) is not kernel.twin


def test_without_the_extension_the_twins_run_after_one_warning(without_extension, caplog):
    problem = inputs.problem()
    with caplog.at_level(logging.WARNING):
        first = kernels.bundle_adjust(*problem[:7], baseline=inputs.BASELINE)
        second = kernels.bundle_adjust(*problem[:7], baseline=inputs.BASELINE)
        kernels.reproject(*problem[1:4], problem.graph.ii, problem.graph.jj)
    assert second.cost < first.cost
    assert len(caplog.records) == 1 and "C++17 compiler" in caplog.text
    assert "All kernels run in PyTorch" in kernels.diagnose()


def test_the_diagnosis_shows_each_kernel_and_any_fault(monkeypatch):
    monkeypatch.setattr(REPROJECT, "compiled", a_little_off)
    lines = kernels.diagnose().splitlines()
    for kernel in KERNELS:
        line = next(line for line in lines if line.split()[0] == kernel.name)
        assert ("FAILED" if kernel is REPROJECT else "native, self-check passed") in line


def test_results_stay_on_a_device_that_has_no_native_kernels(caplog):
    scene = [tensor.to("meta") for tensor in inputs.scene(5, 4, 6)]
    ii, jj = (tensor.to("meta") for tensor in inputs.indices(inputs.EDGES))
    features = torch.empty(5, 4, 6, 8, device="meta")
    coords, valid = kernels.reproject(*scene, ii, jj)
    results = [
        valid,
        kernels.frame_distance(*scene, ii, jj, 0.3),
        kernels.depth_filter(*scene, ii, jj[:, None], 0.1),
        kernels.lookup(features, kernels.feature_pyramid(features), ii, jj, coords),
        kernels.lookup_volumes(kernels.volume_pyramid(features[ii], features[jj]), coords),
    ]
    assert all(result.is_meta and len(result) == len(ii) for result in results)
    assert not caplog.records


def test_a_twin_keeps_its_precision_under_autocast():
    arguments = (*inputs.scene(5, 4, 6), *inputs.indices(inputs.EDGES), 0.1)
    with torch.autocast("cpu"):
        coords, _ = REPROJECT.twin(*arguments)
    assert coords.equal(REPROJECT.twin(*arguments)[0])


def test_fake_tensors_never_reach_native_code():
    with FakeTensorMode():
        assert REPROJECT.on(torch.empty(1)) is REPROJECT.twin


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (
            lambda p: p._replace(targets=p.targets[1:]),
            r"targets must have shape \(11, 5, 7, 2\), not \(10, 5, 7, 2\)",
        ),
        (lambda p: p._replace(information=p.information[..., :2]), "information must have shape"),
        (lambda p: p._replace(damping=p.damping.double()), "damping must be float32"),
        (lambda p: p._replace(poses=p.poses[:5]), "poses must have shape"),
        (lambda p: p._replace(poses=p.poses[:4], disps=p.disps[:4]), "names a frame"),
        (lambda p: p._replace(prior_disps=p.disps[0]), "prior_disps must have shape"),
        (lambda p: p._replace(steps=0), "at least one step"),
        (
            lambda p: p._replace(graph=kernels.BundleGraph(p[0].ii, p[0].jj, p[0].free[:4])),
            "jj names frame 4",
        ),
        (
            lambda p: p._replace(graph=kernels.BundleGraph(p[0].ii.int(), p[0].jj, p[0].free)),
            "ii must be int64",
        ),
        (lambda p: p._replace(graph=kernels.BundleGraph(p[0].ii[1:], p[0].jj, p[0].free)), "one length"),
    ],
)
def test_wrong_arguments_are_refused_by_name(change, message):
    with pytest.raises(InputError, match=message):
        kernels.bundle_adjust(**change(inputs.problem())._asdict())


def test_views_with_gaps_are_updated_in_place():
    problem = inputs.problem(solve_focal=True)
    views = {
        name: torch.stack([getattr(problem, name)] * 2, -1)[..., 0]
        for name in ("poses", "disps", "intrinsics")
    }
    kernels.bundle_adjust(**problem._asdict() | views)
    kernels.bundle_adjust(**problem._asdict())
    assert all(view.equal(getattr(problem, name)) for name, view in views.items())
