"""What goes into dense bundle adjustment, and what comes out."""

import functools
from typing import Any, NamedTuple

import torch
from torch import Tensor

from droid_slam.errors import InputError
from droid_slam.kernels import native


class BundleGraph:
    """The edges of an adjustment, and their sparsity pattern, which is worked out once.

    Edge e goes from frame `ii[e]` to frame `jj[e]`; one with ii == jj goes to the right camera.
    `free` (N,) bool marks the poses that may move. The disparities of every source frame are free
    unless `motion_only`.
    """

    def __init__(self, ii: Tensor, jj: Tensor, free: Tensor, motion_only: bool = False) -> None:
        if ii.ndim != 1 or ii.shape != jj.shape:
            raise InputError(f"ii and jj must be vectors of one length, not {ii.shape} and {jj.shape}.")
        self.ii, self.jj, self.free, self.motion_only = ii.clone(), jj.clone(), free.clone(), motion_only

    @functools.cached_property
    def pattern(self) -> Any:
        """The extension's form of this graph, which lives on the host whatever the device."""
        host = native.backend_for(torch.device("cpu"))
        assert host is not None
        ii, jj, free = self.ii, self.jj, self.free
        if ii.device == jj.device == free.device != host.device:  # One wait in place of three.
            ii, jj, free = torch.cat([ii, jj, free]).cpu().split([len(ii), len(jj), len(free)])
            free = free.bool()
        return host.call("bundle_graph", ii.cpu(), jj.cpu(), free.cpu(), self.motion_only)


class BundleProblem(NamedTuple):
    """The arguments of `bundle_adjust`."""

    graph: BundleGraph
    poses: Tensor
    disps: Tensor
    intrinsics: Tensor
    targets: Tensor
    information: Tensor
    damping: Tensor
    steps: int
    baseline: float
    pose_damping: tuple[float, float]
    prior_disps: Tensor | None
    prior_weight: Tensor | float
    robust_scale: float
    solve_focal: bool


class BundleReport(NamedTuple):
    """How an adjustment went. The figures are those of its last linearisation, before the last step."""

    solved: bool
    """False if a step's camera system had no solution; that step moved the disparities alone."""
    cost: float
    """The sum of r' W r, or of its robust form, and of the weighted squared errors against the prior."""
    focal_information: float
    """Of the log focal length, with all else eliminated, damping included; 0 unless solved for."""
    depth_information: Tensor
    """(K, H, W) the data's share of each disparity's diagonal, per source frame in rising order."""
