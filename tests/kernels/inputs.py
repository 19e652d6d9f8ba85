"""Random inputs for the kernel tests."""

import torch

from droid_slam.geometry import projection, se3
from droid_slam.kernels import BundleGraph
from droid_slam.kernels.bundle_problem import BundleProblem

BASELINE = 0.15
EDGES = [(2, 1), (0, 1), (1, 0), (1, 2), (3, 3), (3, 1), (2, 3), (1, 3), (1, 1), (3, 4), (0, 0)]


def scene(frames, height, width, motion=0.05):
    intrinsics = torch.tensor([0.9 * width + 1, 0.95 * width + 1, width / 2 - 0.2, height / 2 + 0.3])
    return se3.exp(motion * torch.randn(frames, 6)), 0.5 + torch.rand(frames, height, width), intrinsics


def indices(pairs):
    return torch.tensor(pairs, dtype=torch.int64).reshape(-1, 2).unbind(1)


def problem(pairs=EDGES, frames=6, size=(5, 7), fixed=1, motion_only=False, noise=0.3, **settings):
    """By default frame 4 has no outgoing edge, and frame 5 no edge at all."""
    poses, disps, intrinsics = scene(frames, *size)
    ii, jj = indices(pairs)
    coords, _ = projection.reproject(poses, disps, intrinsics, ii, jj, BASELINE)
    root = 0.1 * torch.randn(*coords.shape, 2)
    defaults = {
        "targets": coords + noise * torch.randn_like(coords),
        "information": (root @ root.mT).flatten(-2)[..., [0, 3, 1]],
        "damping": 0.05 + 0.05 * torch.rand_like(disps),
        "steps": 2,
        "baseline": BASELINE,
        "pose_damping": (0.1, 1e-4),
        "prior_disps": None,
        "prior_weight": 0.05,
        "robust_scale": 0.0,
        "solve_focal": False,
    }
    graph = BundleGraph(ii, jj, torch.arange(frames) >= fixed, motion_only)
    return BundleProblem(graph, poses, disps, intrinsics, **defaults | settings)


def copied(problem, device="cpu"):
    return BundleProblem(*(v.to(device, copy=True) if isinstance(v, torch.Tensor) else v for v in problem))
