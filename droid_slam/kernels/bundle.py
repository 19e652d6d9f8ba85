"""Dense bundle adjustment for tracking."""

from collections.abc import Callable

import torch
from torch import Tensor

from droid_slam.errors import InputError
from droid_slam.kernels import bundle_twin, probes
from droid_slam.kernels.bundle_problem import BundleGraph, BundleProblem, BundleReport
from droid_slam.kernels.dispatch import Kernel
from droid_slam.kernels.native import Backend
from droid_slam.kernels.projection import REPROJECT


def bundle_adjust(
    graph: BundleGraph,
    poses: Tensor,
    disps: Tensor,
    intrinsics: Tensor,
    targets: Tensor,
    information: Tensor,
    damping: Tensor,
    *,
    steps: int = 2,
    baseline: float = 0.0,
    pose_damping: tuple[float, float] = (0.1, 1e-4),
    prior_disps: Tensor | None = None,
    prior_weight: Tensor | float = 0.05,
    robust_scale: float = 0.0,
    solve_focal: bool = False,
) -> BundleReport:
    """Take Gauss-Newton steps that bring each edge's reprojection towards its targets, in place.

    Args:
        poses: (N, 7) world-to-camera.
        disps: (N, H, W) inverse depths.
        intrinsics: (4,) fx fy cx cy, in cells.
        targets: (E, H, W, 2) where each source cell was seen in the target frame, in cells.
        information: (E, H, W, 3) xx, yy and xy of each residual's weight W. Where xx or yy is zero,
            that coordinate of the target is ignored, finite or not.
        damping: (N, H, W) added to the disparities' diagonal.
        baseline: where the right camera of a stereo edge sits along x.
        pose_damping: (a, b) adds a + b * diagonal to the diagonal of the reduced camera system.
        prior_disps: (N, H, W) measured inverse depths, 0 where missing.
        prior_weight: of the squared error against those, a number or (N, H, W). Where a cell has
            a prior and a weight above zero, that weight replaces the damping.
        robust_scale: if s > 0, each step multiplies W by 1 / (1 + q / s^2), where q is r' W r over
            the larger eigenvalue of W.
        solve_focal: also solve for one factor on fx and fy.
    """
    if steps < 1:
        raise InputError(f"Bundle adjustment needs at least one step, not {steps}.")
    problem = BundleProblem(
        graph,
        poses,
        disps,
        intrinsics,
        targets,
        information,
        damping,
        steps,
        baseline,
        pose_damping,
        prior_disps,
        prior_weight,
        robust_scale,
        solve_focal,
    )
    return BUNDLE_ADJUST.on(disps)(problem)


def _adjust_native(backend: Backend, problem: BundleProblem) -> BundleReport:
    unknowns = (problem.poses, problem.disps, problem.intrinsics)
    contiguous = [unknown.contiguous() for unknown in unknowns]
    pattern, weight = problem.graph.pattern, problem.prior_weight
    depth_information = backend.empty(pattern.source_count, *problem.disps.shape[1:])
    solved, cost, focal_information = backend.call(
        "bundle_adjust",
        pattern,
        *contiguous,
        problem.targets,
        problem.information,
        problem.damping,
        problem.prior_disps,
        *((weight, 0.0) if isinstance(weight, Tensor) else (None, weight)),
        problem.steps,
        problem.baseline,
        *problem.pose_damping,
        problem.robust_scale,
        problem.solve_focal,
        depth_information,
        backend.scratch,
    )
    for unknown, updated in zip(unknowns, contiguous, strict=True):
        if updated is not unknown:
            unknown.detach().copy_(updated)
    return BundleReport(solved, cost, focal_information, depth_information)


def _probe(run: Callable[[BundleProblem], BundleReport], device: torch.device) -> list[Tensor]:
    cpu = torch.device("cpu")
    coords, _ = REPROJECT.twin(*probes.scene(cpu), *probes.edges(cpu), probes.BASELINE)
    targets = (coords + probes.uniform(*coords.shape) - 0.3).to(device)
    information = (probes.uniform(*coords.shape[:3], 3) + coords.new_tensor([1, 1, -0.5])).to(device) / 1000
    outputs = []
    for motion_only, extras in ((False, False), (False, True), (True, False)):
        poses, disps, intrinsics = probes.scene(device)
        problem = BundleProblem(
            BundleGraph(*probes.edges(device), torch.arange(len(poses), device=device) > 0, motion_only),
            poses,
            disps,
            intrinsics,
            targets,
            information,
            damping=torch.full_like(disps, 0.01),
            steps=2,
            baseline=probes.BASELINE,
            pose_damping=(0.1, 1e-4),
            prior_disps=disps * (disps > 1) if extras else None,
            prior_weight=0.05,
            robust_scale=0.5 if extras else 0.0,
            solve_focal=extras,
        )
        report = run(problem)
        outputs += [poses, disps, intrinsics, report.depth_information, torch.tensor(report[:3])]
    return outputs


BUNDLE_ADJUST = Kernel("bundle_adjust", _adjust_native, bundle_twin.adjust, _probe)
