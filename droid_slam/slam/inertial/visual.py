"""What the images say of the keyframes' relative poses, as a quadratic cost with the depths eliminated."""

from collections.abc import Sequence
from itertools import groupby
from typing import NamedTuple

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from droid_slam.geometry import projection, se3
from droid_slam.kernels.bundle_twin import robustly_weighed, weigh
from droid_slam.kernels.matches import at_cells
from droid_slam.network.dba import CONFIDENCE_TO_INFORMATION
from droid_slam.slam.graph import shutter
from droid_slam.slam.graph.edge import Edge, endpoints, stacked
from droid_slam.slam.graph.keyframes import KeyframeMap
from droid_slam.slam.inertial import rotations
from droid_slam.slam.inertial.rotations import times, transposed
from droid_slam.slam.inertial.state import Nodes

# How well the frontend knows the step from one keyframe to the next.
_TURN_DEVIATION = 1e-3  # radians
_DEVIATION_OF_STEP, _DEVIATION_OF_DEPTH = 0.01, 1e-3
_MATCH_DEVIATION = 0.05  # cells
_DEPTH_SCALE_DEVIATION = 0.05  # holds a keyframe's depths together, as `Nodes.scale` is what scales them


class VisualTerms(NamedTuple):
    """The cost is x' information x - 2 x' gradient, where x holds each pair's `twists`."""

    ii: np.ndarray  # (E,) source keyframes
    jj: np.ndarray  # (E,) target keyframes
    motions: np.ndarray  # (E, 4, 4) source-to-target, in working units
    information: sparse.spmatrix  # (6 E, 6 E)
    gradient: np.ndarray  # (6 E,)

    def twists(self, source: Nodes, target: Nodes) -> np.ndarray:
        """(..., E, 6) which take `motions` to those between the nodes."""
        back = transposed(target.attitude)
        turn = back @ source.attitude @ transposed(self.motions[:, :3, :3])
        shift = times(back, source.position - target.position) / source.scale[..., None]
        return np.concatenate([shift - times(turn, self.motions[:, :3, 3]), rotations.log(turn)], -1)


def matrices(poses: Tensor) -> np.ndarray:
    """(..., 4, 4) from (..., 7)."""
    poses = poses.cpu().double()
    unit = poses[..., 3:] / poses[..., 3:].norm(dim=-1, keepdim=True)
    return se3.to_matrix(torch.cat([poses[..., :3], unit], -1)).numpy()


def _motions(keyframes: KeyframeMap, ii: np.ndarray, jj: np.ndarray) -> np.ndarray:
    poses = matrices(keyframes.poses)
    return poses[jj] @ np.linalg.inv(poses[ii])


def depths_of(keyframes: KeyframeMap) -> np.ndarray:
    """(N,) the typical depth of each keyframe, in working units."""
    return 1 / keyframes.typical_disparity(slice(None)).cpu().double().numpy().clip(1e-6)


def step_terms(keyframes: KeyframeMap) -> VisualTerms:
    """The steps between consecutive keyframes as they lie, with a usual uncertainty. This reads no match."""
    ii = np.flatnonzero(np.diff(keyframes.submaps) == 0)
    motions = _motions(keyframes, ii, ii + 1)
    lengths = np.linalg.norm(motions[:, :3, 3], axis=1)
    shift = np.hypot(_DEVIATION_OF_STEP * lengths, _DEVIATION_OF_DEPTH * depths_of(keyframes)[ii])
    deviations = np.c_[shift, np.full(len(ii), _TURN_DEVIATION)].repeat(3, 1).ravel()
    return VisualTerms(ii, ii + 1, motions, sparse.diags(deviations**-2), np.zeros(len(deviations)))


def _reduced(keyframes: KeyframeMap, edges: Sequence[Edge], robust: float, credence: Tensor) -> Tensor:
    """(6 D, 6 D + 1) the matrix and gradient of the D edges that leave one keyframe."""
    source, device = edges[0].i, keyframes.device
    ii, jj = endpoints(edges, device)
    terms = projection.linearise(
        keyframes.poses, keyframes.disps, keyframes.intrinsics, ii, jj, keyframes.baseline
    )
    targets = stacked([edge.targets for edge in edges], device)
    trust = keyframes.trust[ii].minimum(at_cells(keyframes.trust[jj], targets))
    trust = trust * credence[ii].minimum(credence[jj])[:, None, None]
    trust = trust * (terms.z > projection.MIN_VALID_Z) / _MATCH_DEVIATION**2
    information = stacked([edge.information for edge in edges], device) * trust[..., None]
    errors = shutter.skewed(keyframes, edges, targets, -1) - terms.coords
    residual = errors.where(information[..., :2] > 0, 0)[..., None]
    information, _ = robustly_weighed(information, residual, robust)

    columns = torch.cat([terms.by_target, residual, terms.by_disparity[..., None]], -1).flatten(1, 2)
    weighted = weigh(information.flatten(1, 2), columns)
    blocks = (columns.flatten(1, 2).mT @ weighted.flatten(1, 2)).cpu().double()
    with_depth = columns[..., 0, 7:] * weighted[..., 0, :] + columns[..., 1, 7:] * weighted[..., 1, :]

    disps = keyframes.disps[source].flatten()
    prior, weight = (part[source].flatten() for part in keyframes.prior)
    weight = weight * (prior > 0) / (CONFIDENCE_TO_INFORMATION * _MATCH_DEVIATION**2)
    damping = 1 / (len(disps) * (_DEPTH_SCALE_DEVIATION * keyframes.typical_disparity(source)) ** 2)
    diagonal = with_depth[..., 7].sum(0) + weight + damping
    gradient = with_depth[..., 6].sum(0) + weight * (prior - disps)
    coupling = torch.cat([with_depth[..., :6].mT.flatten(0, 1), gradient[None]]).cpu().double()
    own = torch.cat([torch.block_diag(*blocks[:, :6, :6]), blocks[:, :6, 6].reshape(-1, 1)], 1)
    return own - (coupling[:-1] / diagonal.cpu()) @ coupling.T


def match_terms(
    keyframes: KeyframeMap, edges: Sequence[Edge], robust: float, credence: Tensor
) -> VisualTerms:
    """The reduced camera system of dense bundle adjustment. `robust` is a Cauchy scale in cells.

    An edge counts as little as the less credible of its ends; `credence` is (N,), at most 1.
    """
    edges = sorted(edges, key=lambda edge: edge.i)
    parts = [
        _reduced(keyframes, list(own), robust, credence).numpy()
        for _, own in groupby(edges, lambda edge: edge.i)
    ]
    ii, jj = np.array([(edge.i, edge.j) for edge in edges]).T
    information = sparse.block_diag([sparse.coo_matrix(part[:, :-1]) for part in parts], format="csr")
    gradient = np.concatenate([part[:, -1] for part in parts])
    return VisualTerms(ii, jj, _motions(keyframes, ii, jj), information, gradient)
