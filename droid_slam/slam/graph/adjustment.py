"""Dense bundle adjustment of a keyframe map, with its priors and damping."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from droid_slam import kernels
from droid_slam.kernels.matches import match_errors, weigh_matches
from droid_slam.kernels.smoothness import typical_disparities
from droid_slam.network.dba import CONFIDENCE_TO_INFORMATION, MIN_DEPTH_DAMPING, POSE_DAMPING
from droid_slam.slam.graph import planes, shutter
from droid_slam.slam.graph.edge import Edge, endpoints, stacked
from droid_slam.slam.graph.indices import index_tensor
from droid_slam.slam.graph.keyframes import KeyframeMap

_SHARE_OF_MATCHER_DAMPING = 0.2
_SENSOR_WEIGHT = 0.05
MIN_DISPARITY = planes.MIN_DISPARITY
_EDGES_AT_ONCE = 64


class Objective(NamedTuple):
    """What is minimised, beyond the matches' weighted errors. The defaults are the default system's."""

    pose_damping: tuple[float, float] = POSE_DAMPING
    smooth_depth: bool = True  # with a prior on each disparity, in place of the matcher's damping
    in_view_only: bool = True  # matches beyond the image's border count for nothing


LOCAL = Objective()
GLOBAL = Objective(pose_damping=(1e-3, 1e-7))  # lighter, so that a long path bends in a few steps


def reproject(keyframes: KeyframeMap, edges: Sequence[Edge]) -> tuple[Tensor, Tensor]:
    """(E, H, W, 2) correspondences under the current geometry, and which lie in front of the camera."""
    ii, jj = endpoints(edges, keyframes.device)
    coords, in_front = kernels.reproject(
        keyframes.poses, keyframes.disps, keyframes.intrinsics, ii, jj, keyframes.baseline
    )
    return shutter.skewed(keyframes, edges, coords), in_front


class Adjustment:
    """The sparsity pattern of some measured edges. `free` is (N,) bool: the poses that may move."""

    def __init__(
        self,
        keyframes: KeyframeMap,
        edges: Sequence[Edge],
        free: Tensor,
        objective: Objective = LOCAL,
        *,
        motion_only: bool = False,
    ) -> None:
        self.edges = edges
        self._map, self._objective, self._motion_only = keyframes, objective, motion_only
        self._ii, self._jj = endpoints(edges, keyframes.device)
        self._pattern = kernels.BundleGraph(self._ii, self._jj, free, motion_only=motion_only)
        self._sources = sorted({edge.i for edge in edges})
        self._source_rows = index_tensor(self._sources, keyframes.device)

    def _set_priors(self, smooth: planes.Prior | None, smoothness: float) -> Tensor | float:
        """Returns the depth sensor's weight on each source frame's disparities."""
        keyframes, rows = self._map, self._source_rows
        if smooth is None:
            prior = weight = keyframes.disps.new_zeros(len(rows), *keyframes.grid)
        else:
            prior, weight = smooth.disps, smoothness * smooth.weight
        sensed: Tensor | float = 0.0
        sensors = [keyframes.frames[index].sensor for index in self._sources]
        if any(sensor is not None for sensor in sensors):
            nearness = 1.0 if smooth is None else keyframes.typical_disparity(rows)[:, None, None] ** 2
            missing = torch.zeros_like(prior[0])
            measured = stacked([missing if sensor is None else sensor for sensor in sensors], prior.device)
            prior = torch.where(measured > 0, measured / keyframes.units_per_metre, prior)
            sensed = keyframes.trust[rows] * ((measured > 0) * _SENSOR_WEIGHT / nearness)
            weight = weight.clamp(min=sensed)
        for maps, values in zip(keyframes.prior, (prior, weight), strict=True):
            maps.index_copy_(0, rows, values)
        return sensed

    def _smooth_prior(self, planar: bool) -> planes.Prior | None:
        keyframes, rows = self._map, self._source_rows
        if not self._objective.smooth_depth:
            return None
        if planar:
            disps, information = (
                maps.index_select(0, rows) for maps in (keyframes.disps, keyframes.information)
            )
            return planes.from_planes(disps, information, typical_disparities(disps))
        # While tracking, a moving object keeps the depth that suits it, by which its mark is followed.
        return planes.from_median(keyframes.disps, keyframes.trust, rows)

    def _restore_smoothness(self, smooth: planes.Prior, smoothness: float, information: Tensor) -> None:
        """Calm the disparities that a weakened prior let wander. The poses do not feel it."""
        disps, rows, withheld = self._map.disps, self._source_rows, (1 - smoothness) * smooth.weight
        calmed = disps.index_select(0, rows).lerp_(smooth.disps, withheld / (withheld + information))
        disps.index_copy_(0, rows, calmed)

    def solve(
        self,
        steps: int,
        robust: float,
        smoothness: float = 1.0,
        solve_focal: bool = False,
        planar: bool = False,
    ) -> kernels.BundleReport:
        """Gauss-Newton steps on the edges' current targets; `robust` is a Cauchy scale in cells."""
        keyframes = self._map
        sensed = None if self._motion_only else self._set_priors(self._smooth_prior(planar), smoothness)
        targets = stacked([edge.targets for edge in self.edges], keyframes.device)
        information = weigh_matches(
            stacked([edge.information for edge in self.edges], keyframes.device),
            targets,
            keyframes.trust,
            self._ii,
            self._jj,
            both_ends=not self._motion_only,
            scale=CONFIDENCE_TO_INFORMATION,
        )
        report = kernels.bundle_adjust(
            self._pattern,
            keyframes.poses,
            keyframes.disps,
            keyframes.intrinsics,
            shutter.skewed(keyframes, self.edges, targets, -1),
            information,
            keyframes.damping,
            steps=steps,
            baseline=keyframes.baseline,
            pose_damping=self._objective.pose_damping,
            prior_disps=keyframes.prior[0],
            prior_weight=keyframes.prior[1],
            robust_scale=robust,
            solve_focal=solve_focal,
        )
        if sensed is not None:
            known = report.depth_information + sensed
            keyframes.information.index_copy_(0, self._source_rows, known)
            if smoothness < 1 and (smooth := self._smooth_prior(planar)) is not None:
                self._restore_smoothness(smooth, smoothness, known)
        return report


def squared_errors(keyframes: KeyframeMap, edges: Sequence[Edge]) -> tuple[Tensor, Tensor]:
    """(E, H, W) squared residuals along the informed direction, capped at one cell, and their weights.

    Unlike in the adjustment, a point behind the camera counts as an outlier, not as nothing.
    """
    targets = stacked([edge.targets for edge in edges], keyframes.device)
    information = stacked([edge.information for edge in edges], keyframes.device)
    return match_errors(targets, information, *reproject(keyframes, edges))


def misfit(keyframes: KeyframeMap, edges: Sequence[Edge], robust: float) -> float:
    """The mean Cauchy cost of the edges' matches in cells squared, by which hypotheses are compared."""
    total = torch.zeros(2, device=keyframes.device)
    for start in range(0, len(edges), _EDGES_AT_ONCE):
        some = edges[start : start + _EDGES_AT_ONCE]
        squared, weight = squared_errors(keyframes, some)
        # Or a moving object's errors drown the rest.
        weight *= keyframes.trust.index_select(0, endpoints(some, keyframes.device)[0]).square_()
        total += torch.stack([(weight * (1 + squared / robust**2).log_()).sum(), weight.sum()])
    return robust**2 * float(total[0] / total[1])


def depth_damping(predicted: Tensor) -> Tensor:
    """What tracking adds to the depth diagonal for a matcher's predicted damping."""
    return _SHARE_OF_MATCHER_DAMPING * predicted + MIN_DEPTH_DAMPING
