"""Monocular ambiguities: several explanations of the same matches, of which the best one stays.

With little parallax, a scene and its depth-reversed twin fit almost equally, and adjustment cannot
cross from one to the other. With none, any depth fits, and only the rotation is real.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import cv2
import numpy as np
import torch
from torch import Tensor

from droid_slam.geometry import se3
from droid_slam.geometry.projection import pixel_grid
from droid_slam.slam.graph.adjustment import MIN_DISPARITY, Adjustment, misfit
from droid_slam.slam.graph.edge import Edge, endpoints, stacked
from droid_slam.slam.graph.keyframes import KeyframeMap
from droid_slam.slam.graph.schedule import Pass

FROM_FLAT_DEPTH = (Pass("new", 0, 2.0), Pass("new", 0, 1.0), Pass("new", 0, 0.7))
"""Comes first while no depth is known, as the matcher then starts far from its goal."""

_ANNEALING = (1.0, 0.4, 0.15)  # Cauchy scales, cells
_STEPS = 3
_START_SWITCH, _LATER_SWITCH = 0.97, 0.88  # of the current misfit
_PARALLAX_GAIN = 2.0  # depth must explain the matches this many times better than rotation alone
_SURE_GAIN = 16.0  # and if this many times, no fault of the camera's model is the reason
_CLEAR_LEAD = 10.0  # a start that fits this many times better than its mirror image is beyond doubt
_NOISE_MISFIT = 0.015**2  # cells squared
_MODEL_ERROR = 0.015  # of the flow that a turn makes
_FOCAL_RANGE = (0.3, 2.2)  # over the image's longer side
_EPIPOLAR_CELLS = 0.1
_LAID_OUT, _FIRST_STEP = 3, 0.05  # keyframes that are put on a known course, and this far apart
_MIN_POINTS, _MAX_POINTS = 16, 150


class Start(NamedTuple):
    has_parallax: bool
    is_clear: bool


def _settle(trial: KeyframeMap, edges: Sequence[Edge], motion_only: bool = False) -> float:
    adjustment = Adjustment(trial, edges, trial.from_index(1), motion_only=motion_only)
    for robust in _ANNEALING:
        adjustment.solve(_STEPS, robust)
    return misfit(trial, edges, _ANNEALING[-1])


def _rotation_only(trial: KeyframeMap, edges: Sequence[Edge], solve_focal: bool) -> float:
    """A wrong focal length passes for parallax, so one that is not known is solved for too."""
    trial.poses[:] = se3.compose(se3.scaled(se3.relative(trial.poses[0], trial.poses), 0.0), trial.poses[0])
    trial.disps[:] = 0
    if solve_focal:
        guess = trial.intrinsics.clone()
        adjustment = Adjustment(trial, edges, trial.from_index(1), motion_only=True)
        adjustment.solve(2 * _STEPS, _ANNEALING[0], solve_focal=True)
        # Through a long enough lens, any sideways motion over flat ground looks like a turn.
        if not _FOCAL_RANGE[0] < float(trial.intrinsics[0]) / max(trial.grid) < _FOCAL_RANGE[1]:
            trial.intrinsics.copy_(guess)
    cost = _settle(trial, edges, motion_only=True)
    trial.disps[:] = 1
    trial.information[:] = 0
    return cost


def _model_misfit(trial: KeyframeMap, edges: Sequence[Edge]) -> float:
    """What a turn may leave unexplained with no parallax at all, as no lens or shutter is known exactly."""
    ii, jj = endpoints(edges, trial.device)
    turns = se3.log(se3.relative(trial.poses[ii], trial.poses[jj]))[:, 3:].norm(dim=-1)
    return float(_MODEL_ERROR * trial.intrinsics[0] * turns.mean()) ** 2


def only_turn(keyframes: KeyframeMap, first: int, edges: Sequence[Edge], solve_focal: bool) -> None:
    """Take all translation out of the keyframes from `first` on."""
    window, inside = window_from(keyframes, first, edges)
    _rotation_only(window, inside, solve_focal)
    keyframes.assign(first, window)


def reverse_depths(trial: KeyframeMap) -> None:
    """Near becomes far and the path is mirrored; rotation takes up the difference."""
    motions = se3.relative(trial.poses[0], trial.poses)
    typical = trial.typical_disparity(slice(None))[:, None, None]
    x, y, _ = (2 * typical[0, 0] * motions[:, :3]).unbind(-1)
    zero = torch.zeros_like(x)
    turn = se3.exp(torch.stack([zero, zero, zero, -y, x, zero], -1))
    motions[:, :2] *= -1
    trial.poses[:] = se3.compose(se3.compose(turn, motions), trial.poses[0])
    trial.disps[:] = (2 * typical - trial.disps).clamp(min=MIN_DISPARITY)


def _reversed(trial: KeyframeMap, edges: Sequence[Edge]) -> float:
    reverse_depths(trial)
    return _settle(trial, edges)


def _epipolar(trial: KeyframeMap, edges: Sequence[Edge]) -> float:
    """Each step's motion from its essential matrix, which needs no guess."""
    grid = pixel_grid(*trial.grid, trial.device)
    steps = sorted((edge for edge in edges if edge.j == edge.i + 1), key=lambda edge: edge.i)
    if len(steps) != len(trial) - 1:
        return float("inf")
    for edge in steps:
        weight = stacked([edge.information], trial.device)[0, ..., :2].amin(-1)
        good = weight > weight.median()
        ends = torch.stack([grid, stacked([edge.targets], trial.device)[0]])[:, good]
        ends = ends[:, :: 1 + ends.shape[1] // _MAX_POINTS]
        source, target = (
            ((ends - trial.intrinsics[2:]) / trial.intrinsics[:2]).cpu().numpy().astype(np.float64)
        )
        if len(source) < _MIN_POINTS:
            return float("inf")
        tolerance = _EPIPOLAR_CELLS / float(trial.intrinsics[0])
        essential, inliers = cv2.findEssentialMat(
            source, target, np.eye(3), cv2.USAC_DEFAULT, 0.99, tolerance
        )
        if essential is None:
            return float("inf")
        _, rotation, direction, *_ = cv2.recoverPose(
            essential[:3], source, target, np.eye(3), distanceThresh=1 / MIN_DISPARITY, mask=inliers
        )
        turned = np.c_[source, np.ones(len(source))] @ rotation.T
        parallax = np.linalg.norm(turned[:, :2] / turned[:, 2:] - target, axis=1).mean()
        motion = se3.from_matrix(torch.from_numpy(np.c_[rotation, parallax * direction])).to(trial.poses)
        trial.poses[edge.j] = se3.compose(motion, trial.poses[edge.i])
    trial.disps[:] = 1
    Adjustment(trial, edges, trial.from_index(len(trial))).solve(2, 0.0)
    return _settle(trial, edges)


def window_from(keyframes: KeyframeMap, first: int, edges: Sequence[Edge]) -> tuple[KeyframeMap, list[Edge]]:
    """A copy of the keyframes from `first` on, and the edges among them, numbered for it."""
    inside = [
        replace(edge, i=edge.i - first, j=edge.j - first) for edge in edges if min(edge.i, edge.j) >= first
    ]
    return keyframes.subset(range(first, len(keyframes))), inside


def _best(
    current: KeyframeMap, edges: Sequence[Edge], switch_below: float
) -> tuple[KeyframeMap, float, float]:
    """The current explanation, settled, unless another's misfit is under that share of its own.

    Also returns its misfit, and that of the current one's mirror image.
    """
    best, least = current, _settle(current, edges)
    costs = {}
    for hypothesis in (_reversed, _epipolar):
        trial = current.subset(range(len(current)))
        costs[hypothesis] = cost = hypothesis(trial, edges)
        if cost < (switch_below if best is current else 1) * least:
            best, least = trial, cost
    return best, least, costs[_reversed]


def _rescale(trial: KeyframeMap, growth: Tensor) -> None:
    trial.move(slice(None), trial.poses[0], trial.poses[0], float(growth))


def choose_start(
    keyframes: KeyframeMap, first: int, edges: Sequence[Edge], solve_focal: bool = False
) -> Start:
    """Give the keyframes from `first` on their best explanation."""
    window, inside = window_from(keyframes, first, edges)
    best, least, mirrored = _best(window, inside, _START_SWITCH)
    turning = best.subset(range(len(best)))
    unexplained = _rotation_only(turning, inside, solve_focal) - _NOISE_MISFIT
    has_parallax = unexplained > min(
        _PARALLAX_GAIN * least + _model_misfit(turning, inside), _SURE_GAIN * least
    )
    best = best if has_parallax else turning
    _rescale(best, best.typical_disparity(slice(None)).mean())
    keyframes.assign(first, best)
    return Start(has_parallax, has_parallax and mirrored > _CLEAR_LEAD * least + _NOISE_MISFIT)


def start_along(keyframes: KeyframeMap, first: int, edges: Sequence[Edge], direction: np.ndarray) -> Start:
    """Like `choose_start`, for a camera that is known to travel along this (3,) unit vector of its frame."""
    window, inside = window_from(keyframes, first, edges)
    if len(window) <= _LAID_OUT:
        lengths = _FIRST_STEP * torch.arange(len(window), device=window.device)
        window.poses[:], window.disps[:] = window.poses[0].clone(), 1
        window.poses[:, :3] -= lengths[:, None] * lengths.new_tensor(direction)
        Adjustment(window, inside, window.from_index(len(window))).solve(_STEPS, 0.0)
    _settle(window, inside)
    _rescale(window, window.typical_disparity(slice(None)).mean())
    keyframes.assign(first, window)
    return Start(has_parallax=True, is_clear=True)


def reconsider(keyframes: KeyframeMap, first: int, edges: Sequence[Edge]) -> bool:
    """While under way: replace the keyframes from `first` on if another explanation is clearly better."""
    window, inside = window_from(keyframes, first, edges)
    best, *_ = _best(window, inside, _LATER_SWITCH)
    if best is window:
        return False
    best.moving[:], best.trust[:] = 0, 1  # They were judged by the geometry that is given up.
    _rescale(best, best.typical_disparity(0) / keyframes.typical_disparity(first))
    keyframes.assign(first, best)
    return True
