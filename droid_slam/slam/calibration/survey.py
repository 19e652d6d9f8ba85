"""The focal length and the distortion together, from short bursts of frames, before anything is tracked.

The two trade against each other, so a tracker that starts from a pinhole takes a wide lens for a long one.
"""

import math
from collections.abc import Sequence

import numpy as np

from droid_slam.geometry.camera import Camera
from droid_slam.slam.calibration import fitting
from droid_slam.slam.calibration.corners import Burst, tracks_of
from droid_slam.slam.calibration.reprojection import CX, CY, FOCAL, K1, K2, Estimate, camera_of, pinhole
from droid_slam.slam.calibration.sparse_adjustment import FINE, Prior, Solution, adjust
from droid_slam.slam.calibration.tracks import Tracks
from droid_slam.slam.calibration.two_views import best_of, started_afresh

_BURSTS, _MIN_BURSTS = 10, 3
_OFFSETS = (1, 2, 3, 4, 6, 8, 11, 15)  # frames from a burst's middle; fast motion uses only the nearest
_MARGIN = 3  # frames between the clip's ends and a burst's middle
_DEVIATIONS = np.array([0.25, 0.3, 0.05, 0.02, 0.02, 0, 0.3, 0.3])  # as `fitting.DEVIATIONS`
_ROUNDS = ((0.5, 0.2), (0.2, 0.1), (0.1, FINE), (0.1, FINE))  # Cauchy scales
_STEPS = 3
_SETTLED = 0.02  # a change of the lens's terms from one round to the next
_MAX_MISFIT = 4e-3  # with more, most of the corners follow no rigid scene
_MAX_DEVIATION = 0.1  # of a focal length that is worth starting from


def places_of_bursts(frames: int) -> dict[int, list[int]]:
    """The frames of each burst by its middle one. They are the same ones if the clip runs backwards."""
    early = np.linspace(_MARGIN, frames - 1 - _MARGIN, _BURSTS)[: _BURSTS // 2].astype(int).tolist()
    middles = sorted({*early, *(frames - 1 - place for place in early)}) if frames > 2 * _MARGIN else []
    offsets = sorted([0, *_OFFSETS, *(-offset for offset in _OFFSETS)])
    return {place: [place + each for each in offsets if 0 <= place + each < frames] for place in middles}


def _prior(tracks: Tracks, guess: np.ndarray, *held: int) -> Prior:
    return Prior(guess, _DEVIATIONS * (fitting.holding(*held) > 0), fixed_keyframes=len(tracks))


def _search(tracks: Tracks, guess: np.ndarray) -> Solution:
    """Through a wrong lens, some bursts find a wrong motion. So all start afresh as the lens improves."""
    free = _prior(tracks, guess, CX, CY)
    held = free._replace(deviations=0 * _DEVIATIONS)
    flat = Estimate(guess, np.zeros(len(tracks.poses)), tracks.poses, tracks.disparities)
    estimate = adjust(tracks, flat, held, (3.0, 1.0), 2).estimate
    for scales in _ROUNDS:
        afresh = adjust(tracks, started_afresh(tracks, estimate), held, scales[:1], 2).estimate
        found = adjust(tracks, best_of(tracks, estimate, afresh), free, scales, _STEPS)
        change, estimate = np.abs(found.estimate.lens - estimate.lens)[[FOCAL, K1]].max(), found.estimate
        if change < _SETTLED and scales is not _ROUNDS[0]:
            break
    return found


def estimate_lens(bursts: Sequence[Burst], input_size: tuple[int, int], focal: float) -> Camera | None:
    """From a guess at the `focal` length; both are in input pixels. None if the bursts tell too little."""
    if len(bursts) < _MIN_BURSTS:
        return None
    tracks, guess = tracks_of(bursts, input_size), pinhole(2 * focal / math.hypot(*input_size))
    bent = _search(tracks, guess).estimate
    straight = adjust(
        tracks, fitting.straightened(bent), _prior(tracks, guess, K1, K2, CX, CY), (0.3, 0.1, FINE), _STEPS
    )
    found = straight
    # Only barrel distortion is ever strong enough to mislead the tracker.
    if bent.lens[K1] < 0 and fitting.bend(tracks, bent) > fitting.MIN_BEND:
        free = adjust(tracks, bent, _prior(tracks, guess), (FINE,), 2 * _STEPS)
        found = free if fitting.gain(straight, free) > fitting.MIN_GAIN else straight
    if found.misfit > _MAX_MISFIT or (found is straight and found.deviations[FOCAL] > _MAX_DEVIATION):
        return None
    return camera_of(found.estimate.lens, input_size)
