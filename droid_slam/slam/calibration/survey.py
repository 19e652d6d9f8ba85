"""The focal length and the distortion together, from short bursts of frames, before anything is tracked.

The two trade against each other, so a tracker that starts from a pinhole takes a wide lens for a long one.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from droid_slam.geometry.camera import Camera
from droid_slam.slam.calibration import fitting
from droid_slam.slam.calibration.corners import Burst, tracks_of
from droid_slam.slam.calibration.focal import guessed_focal
from droid_slam.slam.calibration.reprojection import (
    CX,
    CY,
    FOCAL,
    K1,
    K2,
    Estimate,
    Reprojection,
    camera_of,
    pinhole,
)
from droid_slam.slam.calibration.sparse_adjustment import FINE, Prior, Solution, adjust
from droid_slam.slam.calibration.tracks import Tracks
from droid_slam.slam.calibration.two_views import best_of, started_afresh

ENOUGH_MATCHES = 2000
"""Fewer call for another set of bursts."""

_BURSTS, _MIN_BURSTS = 10, 3
_SHIFTS = (0.0, 0.5, 0.25, 0.75)  # of each set, as a share of the way from one burst to the next
_OFFSETS = (1, 2, 3, 4, 6, 8, 11, 15)  # frames from a burst's middle; fast motion uses only the nearest
_MARGIN = 3  # frames between the clip's ends and a burst's middle
_DEVIATIONS = np.array([0.25, 0.3, 0.05, 0.02, 0.02, 0, 0.3, 0.3])  # as `fitting.DEVIATIONS`
_COARSE = ((0.5, 0.2), (0.2, 0.1))  # Cauchy scales of the first rounds
_FINE_ROUNDS, _STEPS = 4, 3
_SETTLED = 0.02  # a change of the lens's terms from one round to the next
_MAX_MISFIT = 5e-3  # with more, most of the corners follow no rigid scene
_LEAST_ERROR, _USUAL_ERROR = 0.005, 0.03  # cells, of the median match
_OUTLYING = 8.0  # times its error
_MAX_DEVIATION = 0.05  # of a focal length that is worth starting from
_FAR_LONGER = math.log(1.5)  # than the guess


def places_of_bursts(frames: int) -> Iterator[dict[int, list[int]]]:
    """Sets of bursts to try in turn, each as its frames by its middle one.

    They are the same frames if the clip runs backwards, so both directions get one lens.
    """
    offsets, tried = sorted([0, *_OFFSETS, *(-offset for offset in _OFFSETS)]), set[int]()
    spacing = (frames - 1 - 2 * _MARGIN) / (_BURSTS - 1)
    for shift in _SHIFTS if spacing >= 0 else ():
        early = {int(_MARGIN + spacing * (step + shift)) for step in range(_BURSTS // 2)}
        middles = (early | {frames - 1 - place for place in early}) - tried
        tried |= middles
        if middles:
            yield {at: [at + each for each in offsets if 0 <= at + each < frames] for at in sorted(middles)}


def _prior(tracks: Tracks, guess: np.ndarray, *held: int) -> Prior:
    return Prior(guess, _DEVIATIONS * (fitting.holding(*held) > 0), fixed_keyframes=len(tracks))


def _errors(tracks: Tracks, estimate: Estimate) -> np.ndarray:
    """(K, D, P) in cells, and zero where there is no match."""
    return np.linalg.norm(Reprojection(tracks, estimate).errors, axis=-1) * tracks.weights


def _rescaled(tracks: Tracks, estimate: Estimate) -> Tracks:
    """So that a usual error has one size, and an outlier stands out in sharp footage as in blurred."""
    median = max(float(np.median(_errors(tracks, estimate)[tracks.weights > 0])), _LEAST_ERROR)
    return replace(tracks, whitening=tracks.whitening * _USUAL_ERROR / median)


def _round(tracks: Tracks, estimate: Estimate, prior: Prior, scales: Sequence[float]) -> Solution:
    """Through a wrong lens, some bursts find a wrong motion. So all start afresh as the lens improves."""
    held = prior._replace(deviations=0 * _DEVIATIONS)
    afresh = adjust(tracks, started_afresh(tracks, estimate), held, scales[:1], 2).estimate
    return adjust(tracks, best_of(tracks, estimate, afresh), prior, scales, _STEPS)


def _search(tracks: Tracks, guess: np.ndarray) -> Solution:
    prior = _prior(tracks, guess, CX, CY)
    flat = Estimate(guess, np.zeros(len(tracks.poses)), tracks.poses, tracks.disparities)
    found = adjust(tracks, flat, prior._replace(deviations=0 * _DEVIATIONS), (3.0, 1.0), 1)
    for scales in _COARSE:
        found = _round(tracks, found.estimate, prior, scales)
    return found


def _refined(tracks: Tracks, estimate: Estimate, guess: np.ndarray) -> tuple[Tracks, Estimate]:
    """Also leaves out the corners that move by themselves, or slide along an outline."""
    for _ in range(_FINE_ROUNDS):
        scaled, before = _rescaled(tracks, estimate), estimate.lens
        estimate = _round(scaled, estimate, _prior(tracks, guess), (FINE,)).estimate
        if np.abs(estimate.lens - before)[[FOCAL, K1]].max() < _SETTLED:
            break
    tracks = _rescaled(tracks, estimate)
    is_static = _errors(tracks, estimate).max(1, keepdims=True) < _OUTLYING * _USUAL_ERROR
    return replace(tracks, weights=tracks.weights * is_static), estimate


def _from_the_guess(tracks: Tracks, estimate: Estimate, guess: np.ndarray) -> Solution:
    """A camera that turns little has a second minimum at a long lens, where its travel passes for turning."""
    lens = estimate.lens.copy()
    lens[FOCAL] = guess[FOCAL]
    found = _round(tracks, estimate._replace(lens=lens), _prior(tracks, guess, FOCAL), (_COARSE[-1][0], FINE))
    for _ in range(_FINE_ROUNDS):
        found = _round(tracks, found.estimate, _prior(tracks, guess), (FINE,))
    return found


def estimate_lens(bursts: Sequence[Burst], focal: float | None) -> Camera | None:
    """In input pixels, as is the stated `focal` length, if any. None if the bursts tell too little."""
    if len(bursts) < _MIN_BURSTS:
        return None
    tracks, size = tracks_of(bursts), bursts[0].input_size
    guess = pinhole(2 * (focal or guessed_focal(size)) / math.hypot(*size))
    rough = _search(tracks, guess)
    if rough.misfit > _MAX_MISFIT:
        return None
    tracks, estimate = _refined(tracks, rough.estimate, guess)
    bent = adjust(tracks, estimate, _prior(tracks, guess), (FINE,), 2 * _STEPS)
    if bent.deviations[FOCAL] > _MAX_DEVIATION and bent.estimate.lens[FOCAL] > guess[FOCAL] + _FAR_LONGER:
        bent = min(bent, _from_the_guess(tracks, bent.estimate, guess), key=lambda fit: fit.misfit)
    as_pinhole = _prior(tracks, guess, K1, K2, CX, CY)
    start = bent.estimate._replace(lens=bent.estimate.lens * (as_pinhole.deviations > 0))
    straight = adjust(tracks, start, as_pinhole, (0.5, 0.15, FINE), _STEPS)
    # Only barrel distortion is ever strong enough to mislead the tracker.
    is_barrel = bent.estimate.lens[K1] < 0 and fitting.bend(tracks, bent.estimate) > fitting.MIN_BEND
    if is_barrel and fitting.gain(straight, bent) > fitting.SLIGHT_GAIN:
        return camera_of(bent.estimate.lens, size)
    return camera_of(straight.estimate.lens, size) if straight.deviations[FOCAL] < _MAX_DEVIATION else None
