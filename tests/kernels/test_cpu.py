"""Threads and instruction sets."""

import multiprocessing
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from kernels import inputs

from droid_slam import kernels

INSTRUCTION_SETS = ["baseline", "avx2", "avx512"]


@pytest.fixture
def run_all():
    """Every kernel, on enough cells to be shared out. Returns the results as bytes."""
    problem = inputs.problem(inputs.EDGES * 16, size=(24, 33), robust_scale=0.3, solve_focal=True)
    scene, (ii, jj) = problem[1:4], inputs.indices(inputs.EDGES * 16)
    features, coords = torch.randn(6, 24, 33, 24), problem.targets[:2]
    pyramid = kernels.feature_pyramid(features)
    volumes = [v.requires_grad_() for v in kernels.volume_pyramid(features[:1], features[1:2])]

    def run():
        adjusted = inputs.copied(problem)
        report = kernels.bundle_adjust(**adjusted._asdict())
        samples = kernels.lookup_volumes(volumes, coords[:1])
        results = [
            *adjusted[1:4],
            report.depth_information,
            *kernels.reproject(*scene, ii, jj),
            kernels.frame_distance(*scene, ii, jj, 0.3),
            kernels.depth_filter(*scene, ii[:8], jj[:8, None], 0.1),
            kernels.lookup(features, pyramid, ii[:2], jj[:2], coords),
            samples.detach(),
            *torch.autograd.grad(samples, volumes, samples),
        ]
        return report[:3], [result.numpy().tobytes() for result in results]

    return run


def use_threads(monkeypatch, count):
    monkeypatch.setattr(torch, "get_num_threads", lambda: count)


def test_the_thread_count_changes_no_bit(run_all, monkeypatch):
    results = []
    for threads in (1, 2, 7):
        use_threads(monkeypatch, threads)
        results.append(run_all())
    assert results.count(results[0]) == 3


def test_calls_from_several_python_threads_do_not_disturb_each_other(run_all, monkeypatch):
    use_threads(monkeypatch, 3)
    expected = run_all()
    with ThreadPoolExecutor(3) as pool:
        results = list(pool.map(lambda _: run_all(), range(6)))
    assert results.count(expected) == 6


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_forked_child_runs_without_its_parents_threads(monkeypatch):
    use_threads(monkeypatch, 3)
    arguments = (*inputs.scene(5, 30, 40), *inputs.indices(inputs.EDGES * 16), 0.3)
    expected = kernels.frame_distance(*arguments).tolist()
    child = multiprocessing.get_context("fork").Process(
        target=lambda: os._exit(kernels.frame_distance(*arguments).tolist() != expected), daemon=True
    )
    child.start()
    child.join(60)
    assert child.exitcode == 0


def test_the_callers_floating_point_mode_is_restored():
    kernels.bundle_adjust(*inputs.problem()[:7])
    assert sys.float_info.min / 4 > 0


def test_narrower_instruction_sets_pass_the_same_tests(cpu_backend, rerun):
    narrower = INSTRUCTION_SETS[: INSTRUCTION_SETS.index(cpu_backend.module.instruction_set)]
    if not narrower:
        pytest.skip("this processor runs the baseline alone")
    for name in narrower:
        script = "import droid_slam._native as native; print(native.instruction_set)"
        environment = os.environ | {"DROID_SLAM_ISA": name}
        assert (
            subprocess.check_output([sys.executable, "-c", script], env=environment, text=True) == f"{name}\n"
        )
    for code, log in rerun({name: ({"DROID_SLAM_ISA": name}, "cpu") for name in narrower}).values():
        assert code == 0, log
