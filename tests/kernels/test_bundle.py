import pytest
import torch
from kernels import inputs
from torch.testing import assert_close

from droid_slam.geometry import projection, se3
from droid_slam.kernels.bundle import BUNDLE_ADJUST


@pytest.fixture
def native(backend):
    """Adjusts a copy of a problem. Returns the copy, on the CPU, and the report."""

    def run(problem):
        problem = inputs.copied(problem, backend.device)
        report = BUNDLE_ADJUST.compiled(backend, problem)
        return inputs.copied(problem), report._replace(depth_information=report.depth_information.cpu())

    return run


def twin(problem):
    problem = inputs.copied(problem)
    return problem, BUNDLE_ADJUST.twin(problem)


@pytest.fixture(params=["native", "twin"])
def either(request, native):
    return native if request.param == "native" else twin


def assert_same_outcome(actual, expected):
    for name in ("poses", "disps", "intrinsics"):
        assert_close(
            getattr(actual[0], name), getattr(expected[0], name), rtol=1e-4, atol=1e-4, equal_nan=True
        )
    assert actual[1].solved == expected[1].solved
    assert_close(actual[1][1:], expected[1][1:], rtol=1e-3, atol=1e-4, equal_nan=True)


def with_prior(problem, weighted):
    prior = (problem.disps + 0.1 * torch.randn_like(problem.disps)) * (torch.rand_like(problem.disps) < 0.6)
    weight = (torch.rand_like(prior) - 0.2).clamp(min=0) if weighted else 0.05
    return problem._replace(prior_disps=prior, prior_weight=weight)


def with_gaps(problem):
    """Each edge informs its own rows; the first none at all, and the second a single cell."""
    problem.information.mul_(torch.rand(*problem.information.shape[:2], 1, 1) < 0.4)
    problem.information[:2] = 0
    problem.information[1, -1, -1, 1] = 0.01
    return problem


def ring(frames):
    """Enough poses to be reordered, with loops that fill the factor in."""
    pairs = [(i, (i + step) % frames) for i in range(frames) for step in (1, -1)]
    return inputs.problem([*pairs, (2, 11), (15, 6), (4, 18)], frames, size=(3, 4), solve_focal=True)


CASES = {
    "plain": inputs.problem,
    "one cell": lambda: inputs.problem(size=(1, 1)),
    "whole vectors": lambda: inputs.problem(size=(8, 16), steps=1),
    "several chunks": lambda: inputs.problem(size=(23, 31), robust_scale=0.3, solve_focal=True),
    "gaps": lambda: with_gaps(with_prior(inputs.problem(size=(23, 31), robust_scale=0.3), weighted=True)),
    "robust": lambda: inputs.problem(robust_scale=0.13),
    "prior": lambda: with_prior(inputs.problem(), weighted=False),
    "weighted prior": lambda: with_prior(inputs.problem(solve_focal=True), weighted=True),
    "motion only": lambda: with_prior(inputs.problem(motion_only=True), weighted=False),
    "motion and focal": lambda: inputs.problem(motion_only=True, solve_focal=True, fixed=2),
    "window": lambda: inputs.problem(fixed=3, pose_damping=(0.01, 1e-5)),
    "all poses fixed": lambda: inputs.problem(fixed=6, solve_focal=True),
    "no pose fixed": lambda: inputs.problem(fixed=0),
    "stereo only": lambda: inputs.problem([(1, 1), (2, 2)]),
    "repeated edges": lambda: inputs.problem([(1, 2), (1, 2), (1, 0), (2, 1), (1, 2)]),
    "ring": lambda: ring(21),
    "no edges": lambda: inputs.problem([]),
}


@pytest.mark.parametrize("case", CASES)
def test_adjustment_matches_its_twin(native, case):
    problem = CASES[case]()
    outcome = native(problem)
    assert outcome[1].solved
    assert_same_outcome(outcome, twin(problem))


def test_a_step_is_that_of_dense_gauss_newton_by_autograd(either):
    problem = inputs.problem(
        size=(2, 3), steps=1, robust_scale=0.4, solve_focal=True, pose_damping=(0.1, 0.0)
    )
    problem = with_prior(problem, weighted=False)
    graph, poses, disps, intrinsics, targets, information, damping = problem[:7]
    cameras = 4 * 6 + 1

    def moved(step):
        twists = torch.cat([step.new_zeros(6), step[:24], step.new_zeros(6)]).view(6, 6)
        depths = torch.cat([step[cameras:].view(4, 2, 3), step.new_zeros(2, 2, 3)])
        lens = torch.cat([intrinsics[:2] * step[24:25].exp(), intrinsics[2:]])
        return se3.retract(poses.double(), twists), disps + depths, lens

    def coords(step):
        return projection.reproject(*moved(step), graph.ii, graph.jj, inputs.BASELINE)[0].view(-1, 2, 1)

    zero = torch.zeros(cameras + 4 * 6, dtype=torch.float64)
    jacobian = torch.autograd.functional.jacobian(coords, zero, vectorize=True)[:, :, 0]
    residual = targets.view(-1, 2, 1) - coords(zero)
    weight = information[..., [0, 2, 2, 1]].view(-1, 2, 2).double()
    knee = 0.4**2 * torch.linalg.eigvalsh(weight)[:, 1, None, None]
    ratio = residual.mT @ weight @ residual / knee
    weighted = jacobian.mT @ (weight / (1 + ratio))
    matrix, gradient = (weighted @ jacobian).sum(0), (weighted @ residual).sum(0)[:, 0]
    depth_information = matrix.diagonal()[cameras:].view(4, 2, 3).float()
    prior = problem.prior_disps[:4].flatten()
    prior_error = (prior - disps[:4].flatten()) * (prior > 0)
    matrix.diagonal()[:cameras] += 0.1
    matrix.diagonal()[cameras:] += torch.where(prior > 0, 0.05, damping[:4].flatten())
    gradient[cameras:] += 0.05 * prior_error

    adjusted, report = either(problem)
    for actual, expected in zip(adjusted[1:4], moved(torch.linalg.solve(matrix, gradient)), strict=True):
        assert_close(actual, expected.float(), rtol=1e-5, atol=2e-5)
    assert_close(report.depth_information, depth_information)
    cost = (knee * ratio.log1p()).sum() + 0.05 * prior_error.square().sum()
    assert report.cost == pytest.approx(cost.item(), 1e-4)
    assert report.focal_information == pytest.approx(1 / matrix.inverse()[24, 24].item() - 0.1, 1e-3)


def test_steps_recover_poses_depths_and_focal_length(native):
    truth = inputs.problem(size=(9, 12), noise=0, solve_focal=True, steps=8, pose_damping=(1e-5, 0.0))
    start = inputs.copied(truth)._replace(damping=torch.full_like(truth.disps, 1e-6))
    start.poses[1:5] = se3.retract(start.poses[1:5], 0.01 * torch.randn(4, 6))
    start.disps[:4] = 1
    start.intrinsics[:2] *= 1.2
    adjusted, report = native(start)
    assert_close(adjusted[1:4], truth[1:4], rtol=1e-3, atol=1e-3)
    assert report.cost < 1e-6


def test_a_still_camera_tells_nothing_of_the_focal_length(either):
    problem = inputs.problem([(0, 1), (1, 0)], solve_focal=True)
    problem.poses[1] = problem.poses[0]
    problem.targets[:] = projection.pixel_grid(5, 7)
    adjusted, report = either(problem)
    assert report.solved and report.focal_information < 1e-6
    assert_close(adjusted.intrinsics, problem.intrinsics)


@pytest.mark.parametrize("motion_only", [False, True])
def test_what_is_not_free_keeps_its_bits(either, motion_only):
    problem = inputs.problem(motion_only=motion_only)
    problem.disps[4:] = 0
    adjusted, _ = either(problem)
    assert (adjusted.poses != problem.poses).any(1).tolist() == [False, True, True, True, True, False]
    assert (adjusted.disps != problem.disps).flatten(1).any(1).tolist() == [not motion_only] * 4 + [False] * 2
    assert adjusted.intrinsics.equal(problem.intrinsics)


@pytest.mark.parametrize("robust_scale", [0.0, 0.2])
def test_targets_without_information_are_harmless(either, robust_scale):
    problem = inputs.problem(robust_scale=robust_scale)
    problem.information[:, 0] = 0
    problem.information[:, 1, :, 1:] = 0
    problem.damping[:, 0] = 0
    expected = either(problem)
    problem.targets[:, 0] = torch.nan
    problem.targets[:, 1, :, 1] = torch.inf
    assert expected[1].solved
    assert_same_outcome(either(problem), expected)


def test_points_near_or_behind_the_target_camera_count_for_nothing(either):
    problem = inputs.problem([(0, 1)], frames=2, size=(1, 5), steps=1, solve_focal=True)
    problem.poses[:] = se3.identity(2)
    problem.poses[1, 2] = -1
    problem.disps[0] = torch.tensor([0.74, 0.76, 1, 3, torch.nan])
    _, report = either(problem)
    assert report.solved
    assert (report.depth_information[0, 0] != 0).tolist() == [True, False, False, False, False]


def test_disparities_are_floored_after_the_last_step_only(either):
    problem = inputs.problem([(0, 0)], frames=1, size=(1, 1), damping=torch.zeros(1, 1, 1))
    problem.targets[:] = torch.tensor([1.0, 0.0])  # to the right, in the right camera: beyond infinity
    adjusted, report = either(problem)
    assert adjusted.disps.item() == pytest.approx(0.001)
    assert report.cost < 1e-9


@pytest.mark.parametrize("fault", ["indefinite", "target"])
def test_a_failed_solve_leaves_the_cameras_alone(native, fault):
    problem = inputs.problem(solve_focal=True)
    if fault == "indefinite":
        problem = problem._replace(pose_damping=(-1e6, 0.0))
    else:
        problem.targets[0, 2, 2] = torch.nan
    adjusted, report = native(problem)
    assert not report.solved
    assert adjusted.poses.equal(problem.poses) and adjusted.intrinsics.equal(problem.intrinsics)
    assert adjusted.disps.isfinite().all()
    if fault == "indefinite":
        assert_same_outcome((adjusted, report), twin(problem))
    else:
        adjusted, report = twin(problem)
        assert not report.solved and adjusted.poses.equal(problem.poses) and adjusted.disps.isfinite().all()
