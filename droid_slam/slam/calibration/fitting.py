"""Fits a lens, or a zoom, to tracks in the image coordinates of `reprojection`."""

import math
from collections.abc import Sequence
from itertools import accumulate

import numpy as np
import torch

from droid_slam.geometry import se3
from droid_slam.slam.calibration.reprojection import ASPECT, FOCAL, K1, K2, Estimate
from droid_slam.slam.calibration.sparse_adjustment import FINE, Prior, Solution, adjust
from droid_slam.slam.calibration.tracks import Tracks

DEVIATIONS = np.array([0.5, 0.4, 0.08, 0.03, 0.03, 0.03, 0.3, 0.3])
"""How far each term of a lens is expected to lie from a guess."""

MIN_BEND = 0.015
"""A lens that bends less is taken to have no distortion. See `bend`."""
MIN_GAIN = 0.15
"""A smaller `gain` proves nothing: any unknown makes a moving thing, or a real lens, fit a little better."""
SLIGHT_GAIN = 0.05
"""Enough to allow for a distortion where that costs no pass of its own."""

NEAR = 4
"""Keyframes. A search uses no matches between those further apart, as its paths close no loops."""

_STRETCH = 14  # keyframes
_WINDOW, _OVERLAP = 72, 6  # keyframes, over which a zoom is solved at once
_ANCHORS, _GROWING = 3, 3  # keyframes that are held, and free, as a zoom is followed
_BIAS = 0.015  # cells
_FAR = 1e-3  # a disparity
_RIM = 0.98  # the quantile of the points' radii up to which a distortion is believed
# Barrel distortion passes for a long lens, in a minimum of its own. These are focal length and k1.
_WIDE_STARTS = ((1.4, -0.2), (0.8, -0.6))
_JITTERS = (0.03, 0.012, 0.005)  # see `Prior.jitter`
_ZOOM_STEPS = 6
_WELL_FITTED, _POOR = 0.25, 2.0  # a quantile of the keyframes' misfits, and so many times that
_POOR_RUN = 5  # keyframes, which vote together


def holding(*terms: int) -> np.ndarray:
    """`DEVIATIONS`, with these terms held."""
    return np.where(np.isin(np.arange(len(DEVIATIONS)), terms), 0, DEVIATIONS)


def straightened(estimate: Estimate) -> Estimate:
    return estimate._replace(lens=estimate.lens * (holding(K1, K2) > 0))


def gain(before: Solution, after: Solution) -> float:
    """The share of the misfit that has gone."""
    return 1 - after.misfit / before.misfit if before.misfit > 0 else 0.0


def beyond_bias(before: Solution) -> float:
    """The share of a zoom's `gain` that counts. On a plain wall, a slow one takes up the matches' bias."""
    return before.misfit / (before.misfit + _BIAS**2)


def part(tracks: Tracks, estimate: Estimate, chosen: np.ndarray) -> tuple[Tracks, Estimate]:
    return tracks.among(chosen), Estimate(estimate.lens, *(each[chosen] for each in estimate[1:]))


def thinned(tracks: Tracks, estimate: Estimate, step: int) -> tuple[Tracks, Estimate]:
    return tracks.thinned(step), estimate._replace(disparities=estimate.disparities[:, ::step])


def stretches(count: int, most: int) -> np.ndarray:
    """Up to `most` of so many keyframes, in runs that are spread over them."""
    if count <= most:
        return np.arange(count)
    starts = np.linspace(0, count - _STRETCH, most // _STRETCH).astype(int)
    return np.unique(starts[:, None] + np.arange(_STRETCH))


def windows(count: int) -> list[np.ndarray]:
    """Overlapping runs of equal length that cover so many keyframes."""
    pieces = max(1, math.ceil((count - _OVERLAP) / (_WINDOW - _OVERLAP)))
    ends = np.linspace(0, count - _OVERLAP, pieces + 1).astype(int)
    return [np.arange(ends[piece], ends[piece + 1] + _OVERLAP) for piece in range(pieces)]


def bend(tracks: Tracks, estimate: Estimate) -> float:
    """The range of the distortion's factor on the radius, over the part of the image that has matches."""
    squared = (tracks.points**2).sum(-1) / np.exp(2 * estimate.zooms[: len(tracks), None])
    matched = squared[tracks.weights.any(1)]
    radii = np.linspace(0, np.quantile(matched, _RIM) if matched.size else 0, 16)
    return float(np.ptp(radii * (estimate.lens[K1] + radii * estimate.lens[K2])))


def _steps(poses: np.ndarray) -> np.ndarray:
    """(K - 1, 6) twists from each of (K, 4, 4) world-to-camera poses to the next."""
    path = se3.from_matrix(torch.from_numpy(poses))
    return se3.log(se3.relative(path[:-1], path[1:])).numpy()


def _path(steps: np.ndarray) -> np.ndarray:
    moves = se3.to_matrix(se3.exp(torch.from_numpy(steps))).numpy()
    return np.array(list(accumulate(moves, lambda pose, move: move @ pose, initial=np.eye(4))))


def _through_another(estimate: Estimate, focal: float, k1: float) -> Estimate:
    """The motion that gives about the same flow in the middle of the image, through another lens."""
    lens, across = estimate.lens.copy(), math.exp(estimate.lens[FOCAL]) / focal
    lens[[FOCAL, K1, K2]] = math.log(focal), k1, 0
    return estimate._replace(lens=lens, poses=_path(_steps(estimate.poses) * ([across, across, 1] * 2)))


def _grown(tracks: Tracks, estimate: Estimate) -> Estimate:
    """Keyframe by keyframe, each against the depths of those before it.

    Zooming out while driving passes for backing away from a scene whose depths are reversed. An adjustment
    of all keyframes at once does not find its way out of that.
    """
    steps, changes = _steps(estimate.poses), np.diff(estimate.zooms)
    typical = np.median(estimate.disparities, 1).clip(_FAR)
    intervals = np.abs(np.diff(tracks.timestamps)).clip(1e-9)
    grown = Estimate(estimate.lens, *(each.copy() for each in estimate[1:]))
    prior = Prior(estimate.lens, 0 * DEVIATIONS, _JITTERS[1])
    for newest in range(_ANCHORS, len(tracks)):
        last = newest - 1
        nearness = max(float(np.median(grown.disparities[last])), _FAR)
        step = steps[last] * np.repeat([typical[last] / nearness, 1], 3)
        # It begins at the same forward speed, with the zoom making up for the rest of the image's growth.
        forward = _steps(grown.poses[last - 1 : newest])[0, 2] * min(intervals[last] / intervals[last - 1], 2)
        grown.zooms[newest] = grown.zooms[last] + changes[last] + (forward - step[2]) * nearness
        step[2] = forward
        grown.poses[newest], grown.disparities[newest] = _path(step[None])[1] @ grown.poses[last], nearness
        window = np.arange(max(0, newest + 1 - _ANCHORS - _GROWING), newest + 1)
        held = prior._replace(fixed_keyframes=max(0, len(window) - _GROWING))
        found = adjust(*part(tracks, grown, window), held, (0.5, 0.1), 3).estimate
        grown.zooms[window], grown.poses[window], grown.disparities[window] = found[1:]
    return grown


def _settled(tracks: Tracks, estimate: Estimate) -> Estimate:
    """With poses and depths that suit its lens and zooms."""
    return adjust(tracks, estimate, Prior(estimate.lens, 0 * DEVIATIONS), (1.0, 0.3), 3).estimate


def fit_lens(tracks: Tracks, estimate: Estimate, prior: Prior) -> Solution:
    return adjust(tracks, estimate, prior, (0.2, FINE), 6)


def search_lens(tracks: Tracks, estimate: Estimate, prior: Prior) -> Solution:
    """The best fit from the lens as it is, and from wide ones, to the matches between near keyframes."""
    near = tracks.within(NEAR)
    others = (_settled(near, _through_another(estimate, *lens)) for lens in _WIDE_STARTS)
    return min((fit_lens(near, start, prior) for start in (estimate, *others)), key=lambda fit: fit.misfit)


def _annealed(tracks: Tracks, estimate: Estimate, prior: Prior, jitters: Sequence[float]) -> Solution:
    for jitter in jitters:
        robust = 0.2 if jitter == _JITTERS[0] else FINE
        fit = adjust(tracks, estimate, prior._replace(jitter=jitter), (robust,), _ZOOM_STEPS)
        estimate = fit.estimate
    return fit


def _reversed_within(estimate: Estimate, chosen: np.ndarray) -> Estimate:
    """Near becomes far in some (K,) bool keyframes, and the steps between those go the other way.

    Turning and zooming take up the difference, so the flow is nearly the same.
    """
    typical = np.median(estimate.disparities, 1, keepdims=True)
    steps, is_inside = _steps(estimate.poses), chosen[:-1] & chosen[1:]
    x, y, z = (2 * typical[:-1] * steps[:, :3] * is_inside[:, None]).T
    steps[is_inside, :3] *= -1
    steps[:, 3:5] += np.c_[-y, x]
    disparities = np.where(chosen[:, None], 2 * typical - estimate.disparities, estimate.disparities)
    return Estimate(estimate.lens, estimate.zooms - np.r_[0, z.cumsum()], _path(steps), disparities.clip(0))


def _righted(tracks: Tracks, fit: Solution, prior: Prior) -> Solution:
    """A run that does not know of a zoom may reverse the depths for a while, and fits worse there."""
    costs = fit.costs.sum(1) / tracks.weights.sum((1, 2)).clip(1e-9)
    is_poor = costs > _POOR * np.quantile(costs, _WELL_FITTED)
    is_poor = np.convolve(is_poor, np.ones(_POOR_RUN), "full")[_POOR_RUN // 2 :][: len(costs)] > _POOR_RUN / 2
    if is_poor.sum() < _POOR_RUN:
        return fit
    start = _settled(tracks.within(NEAR), _reversed_within(fit.estimate, is_poor))
    twin = _annealed(tracks, start, prior, _JITTERS)
    return twin if gain(fit, twin) > SLIGHT_GAIN else fit


def _search_zoom(tracks: Tracks, estimate: Estimate, prior: Prior) -> Solution:
    """From the path as it was tracked, and from one that is grown anew."""
    tracks, estimate = thinned(tracks, estimate, 2)
    grown = _grown(*thinned(tracks, estimate, 2))
    flat = np.median(grown.disparities, 1, keepdims=True) + np.zeros_like(estimate.disparities)
    starts = estimate, _settled(tracks.within(NEAR), grown._replace(disparities=flat))
    return min((_annealed(tracks, start, prior, _JITTERS) for start in starts), key=lambda fit: fit.misfit)


def fit_zoom(tracks: Tracks, estimate: Estimate, guess: np.ndarray, is_close: bool) -> tuple[Estimate, float]:
    """The lens and the zooms, and their `gain`. Poses and disparities are given back as they were.

    Zooms that are `is_close` already are only refined.
    """
    zooms, lens, gains = estimate.zooms.copy(), estimate.lens, []
    bending = Prior(guess, holding(ASPECT))
    prior = bending if lens[[K1, K2]].any() else Prior(guess, holding(K1, K2, ASPECT))
    for window in windows(len(tracks)):
        some, start = part(tracks, estimate._replace(lens=lens, zooms=zooms), window)
        held = adjust(*part(tracks, estimate, window), Prior(guess, holding(K1, K2, ASPECT)), (FINE,), 2)
        if is_close:
            fit = _annealed(some, start, prior, _JITTERS[1:])
        else:
            some, fit = some.thinned(2), _search_zoom(some, start, prior)
        fit = _righted(some, fit, prior)
        # A distortion that is too slight to matter otherwise still passes for some zoom.
        if window[0] == 0 and prior is not bending:
            bent = _annealed(some, fit.estimate, bending, _JITTERS[-1:])
            fit = bent if gain(fit, bent) > SLIGHT_GAIN else fit
        lens = fit.estimate.lens
        zooms[window[-1] + 1 :] += fit.estimate.zooms[-1] - zooms[window[-1]]
        zooms[window] = fit.estimate.zooms
        prior = Prior(lens, fit.deviations)
        gains.append(gain(held, fit) * beyond_bias(held))
    return estimate._replace(lens=lens, zooms=zooms), max(gains)
