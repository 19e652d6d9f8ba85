"""Bundle adjustment of sparse tracks, with the lens and each keyframe's zoom among the unknowns."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch

from droid_slam.geometry import se3
from droid_slam.slam.calibration.reprojection import FRAME_SIZE, LENS_SIZE, Estimate, Reprojection
from droid_slam.slam.calibration.tracks import Tracks

FINE = 0.06
"""The Cauchy scale in cells at which fits are compared."""

# Matches err together, so the priors must be held against far more than the error of one.
_MATCH_DEVIATION = 0.1  # cells
_OUTLIER = 2.0  # cells
_DAMPINGS = (1e-6, 1e-4, 1e-2, 1.0)  # shares of the diagonal, tried in turn
_STRETCHES = (1, 2, 4)  # of a step, which falls short under a robust cost
_GAUGE_DAMPING, _DISPARITY_DAMPING = 1e-3, 1e-2
_CONVERGED = 2e-3  # of the cost
_HELD = 1e-7  # a deviation
_CHANGE_COST = 1.2  # of a change of the zoom or its rate, however large


class Prior(NamedTuple):
    lens: np.ndarray  # (LENS_SIZE,)
    deviations: np.ndarray  # (LENS_SIZE,); zero holds a term where it is
    jitter: float | None = None
    """Changes of the zoom between keyframes are smoothed away below about this size. None holds the zoom."""
    fixed_keyframes: int = 0  # so many keyframes at the beginning keep their poses and zooms


class Solution(NamedTuple):
    estimate: Estimate
    misfit: float  # the mean Cauchy cost of the matches, in cells squared
    deviations: np.ndarray  # (LENS_SIZE,) what matches and prior leave open of the lens
    costs: np.ndarray  # (K, P) see `match_costs`


class _State(NamedTuple):
    estimate: Estimate
    seen: Reprojection
    cost: float


class _Equations(NamedTuple):
    free: np.ndarray  # the places of the unknowns that may move
    hessian: np.ndarray
    gradient: np.ndarray


class _Linearised:
    """The normal equations, with the disparities eliminated."""

    def __init__(self, tracks: Tracks, seen: Reprojection, disparities: np.ndarray, robust: float) -> None:
        count, partners, points = tracks.weights.shape
        weights = seen.valid * tracks.weights / (1 + (seen.errors**2).sum(-1) / robust**2)
        root = np.sqrt(weights)[..., None] / _MATCH_DEVIATION
        slopes, by_disparity = seen.jacobians()
        slopes *= root[..., None]
        errors, by_disparity = root * seen.errors, root * by_disparity

        # A keyframe's points tie together itself, its partners and the lens.
        frames = np.c_[np.arange(count), tracks.partners]
        of_frames = (FRAME_SIZE * frames[..., None] + np.arange(FRAME_SIZE)).reshape(count, -1)
        self.size = FRAME_SIZE * len(tracks.poses) + LENS_SIZE
        self._places = np.c_[of_frames, np.tile(np.arange(self.size)[-LENS_SIZE:], (count, 1))]
        width = self._places.shape[1]
        rows = slopes.reshape(count, partners, 2 * points, -1)
        of_edges = rows.swapaxes(-1, -2) @ rows
        pulls = (errors.reshape(count, partners, 1, -1) @ rows)[:, :, 0]
        couplings = (by_disparity[..., None, :] @ slopes)[..., 0, :]
        hessians, gradients = np.zeros((count, width, width)), np.zeros((count, width))
        self._coupling = np.zeros((count, points, width))
        for partner in range(partners):
            start = FRAME_SIZE * (partner + 1)
            own = np.r_[:FRAME_SIZE, start : start + FRAME_SIZE, width - LENS_SIZE : width]
            hessians[:, own[:, None], own] += of_edges[:, partner]
            gradients[:, own] += pulls[:, partner]
            self._coupling[..., own] += couplings[:, partner]

        self._variance = 1 / ((by_disparity**2).sum((1, 3)) + _DISPARITY_DAMPING / _MATCH_DEVIATION**2)
        self._pull = (by_disparity * errors).sum((1, 3))
        self._variance[(disparities <= 0) & (self._pull > 0)] = 0  # held at infinity, which they would pass
        eliminated = (self._coupling * self._variance[..., None]).swapaxes(1, 2)
        hessians -= eliminated @ self._coupling
        gradients -= (eliminated @ self._pull[..., None])[..., 0]
        pairs = self._places[:, :, None] * self.size + self._places[:, None]
        self.hessian = np.bincount(pairs.ravel(), hessians.ravel(), self.size**2).reshape(self.size, -1)
        self.gradient = np.bincount(self._places.ravel(), gradients.ravel(), self.size)

    def moved(self, estimate: Estimate, step: np.ndarray, stretch: float) -> Estimate:
        step = (stretch * step).clip(-1, 1)
        frames = step[:-LENS_SIZE].reshape(-1, FRAME_SIZE)
        pull = stretch * self._pull + (self._coupling @ step[self._places][..., None])[..., 0]
        return Estimate(
            estimate.lens + step[-LENS_SIZE:],
            estimate.zooms + frames[:, -1],
            se3.to_matrix(se3.exp(torch.from_numpy(frames[:, :-1]))).numpy() @ estimate.poses,
            (estimate.disparities - self._variance * pull).clip(0),
        )


def match_costs(tracks: Tracks, seen: Reprojection, robust: float) -> np.ndarray:
    """(K, P) the Cauchy costs of each frame's points, in cells squared."""
    squared = np.where(seen.valid, (seen.errors**2).sum(-1), np.inf).clip(max=_OUTLIER**2)
    return robust**2 * (tracks.weights * np.log1p(squared / robust**2)).sum(1)


def _unsteadiness(timestamps: np.ndarray) -> np.ndarray:
    """The (2K - 3, K) matrix from zooms to their changes, and to how far each is off its neighbours' line."""
    order = np.argsort(timestamps, kind="stable")
    changes = np.diff(np.eye(len(order))[order], axis=0)
    intervals = np.diff(timestamps[order]).clip(1e-9)[:, None]
    share = intervals[:-1] / (intervals[:-1] + intervals[1:])
    return np.r_[changes, share * changes[1:] - (1 - share) * changes[:-1]]


def _cost(tracks: Tracks, seen: Reprojection, estimate: Estimate, prior: Prior, robust: float) -> float:
    free = prior.deviations > 0
    of_lens = (((estimate.lens - prior.lens)[free] / prior.deviations[free]) ** 2).sum()
    of_zoom = 0.0
    if prior.jitter is not None:
        squared = (_unsteadiness(tracks.timestamps) @ estimate.zooms) ** 2
        of_zoom = _CHANGE_COST * (squared / (squared + prior.jitter**2)).sum()
    return match_costs(tracks, seen, robust).sum() / _MATCH_DEVIATION**2 + of_lens + of_zoom


def _with_prior(system: _Linearised, tracks: Tracks, estimate: Estimate, prior: Prior) -> _Equations:
    places, hessian, gradient = np.arange(system.size), system.hessian.copy(), system.gradient.copy()
    lens, zooms = places[-LENS_SIZE:], places[FRAME_SIZE - 1 : -LENS_SIZE : FRAME_SIZE]
    weights = prior.deviations.clip(_HELD) ** -2.0
    hessian[lens, lens] += weights
    gradient[lens] += weights * (estimate.lens - prior.lens)
    if prior.jitter is not None:
        changes = _unsteadiness(tracks.timestamps)
        weights = _CHANGE_COST * (prior.jitter / (prior.jitter**2 + (changes @ estimate.zooms) ** 2)) ** 2
        stiffness = changes.T * weights @ changes
        hessian[np.ix_(zooms, zooms)] += stiffness
        gradient[zooms] += stiffness @ estimate.zooms
    # The first zoom is always held, as the focal length stands for it.
    held = zooms if prior.jitter is None else zooms[:1]
    free = np.setdiff1d(
        places, np.r_[: FRAME_SIZE * prior.fixed_keyframes, held, lens[prior.deviations == 0]]
    )
    return _Equations(free, hessian[np.ix_(free, free)] + _GAUGE_DAMPING * np.eye(len(free)), gradient[free])


def _descend(
    tracks: Tracks, start: _State, system: _Linearised, equations: _Equations, prior: Prior, robust: float
) -> _State:
    """One step that lowers the cost, or `start` itself."""
    (free, hessian, gradient), best, step = equations, start, np.zeros(system.size)
    for damping in _DAMPINGS:
        step[free] = -np.linalg.solve(hessian + np.diag(damping * hessian.diagonal()), gradient)
        for stretch in _STRETCHES:
            trial = system.moved(start.estimate, step, stretch)
            seen = Reprojection(tracks, trial)
            if not (cost := _cost(tracks, seen, trial, prior, robust)) < best.cost:
                break
            best = _State(trial, seen, cost)
        if best is not start:
            break
    return best


def _solution(tracks: Tracks, state: _State, deviations: np.ndarray) -> Solution:
    costs = match_costs(tracks, state.seen, FINE)
    return Solution(state.estimate, float(costs.sum() / max(tracks.weights.sum(), 1e-9)), deviations, costs)


def first_steps(tracks: Tracks, estimate: Estimate, priors: Sequence[Prior], robust: float) -> list[Solution]:
    """One step under each prior, for little more than the cost of one. The deviations are the priors'."""
    seen, found = Reprojection(tracks, estimate), []
    system = _Linearised(tracks, seen, estimate.disparities, robust)
    for prior in priors:
        start = _State(estimate, seen, _cost(tracks, seen, estimate, prior, robust))
        end = _descend(tracks, start, system, _with_prior(system, tracks, estimate, prior), prior, robust)
        found.append(_solution(tracks, end, prior.deviations))
    return found


def adjust(tracks: Tracks, estimate: Estimate, prior: Prior, scales: Sequence[float], steps: int) -> Solution:
    """Levenberg-Marquardt, for up to `steps` steps at each of the Cauchy `scales`, which are in cells."""
    now = _State(estimate, Reprojection(tracks, estimate), np.inf)
    for robust in scales:
        now = now._replace(cost=_cost(tracks, now.seen, now.estimate, prior, robust))
        for _ in range(steps):
            system = _Linearised(tracks, now.seen, now.estimate.disparities, robust)
            equations, before = _with_prior(system, tracks, now.estimate, prior), now.cost
            now = _descend(tracks, now, system, equations, prior, robust)
            if now.cost >= (1 - _CONVERGED) * before:
                break
    deviations, count = np.zeros(LENS_SIZE), np.count_nonzero(prior.deviations)
    if count:
        variances = np.linalg.solve(equations.hessian, np.eye(len(equations.free))[:, -count:])[-count:]
        deviations[prior.deviations > 0] = np.sqrt(np.abs(variances.diagonal()))
    return _solution(tracks, now, deviations)
