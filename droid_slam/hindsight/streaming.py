"""Tells steady travel along the view from the corners that stream out of one point, or into it."""

import math
from collections.abc import Sequence

import numpy as np

from droid_slam.slam.assumptions import Travel
from droid_slam.slam.calibration.corners import Burst

# Lengths are in half diagonals of the image, and flows are from one frame to the next.
_MOVED = 0.0015
_ALONG = math.cos(math.radians(12))
_REACH, _STEP = 0.36, 0.02  # of the search for that point, from the middle of the image
_MIN_STREAMING, _MIN_BURSTS = 4, 0.75  # corners in a burst, and the share of bursts that have so many
_MIN_SHARE = 0.5  # of the corners that move
_PARALLEL_DIRECTIONS, _LEAD_OVER_PARALLEL = 72, 1.2
_MIN_DEPTH_RANGE = 1.45  # between the quartiles
_FAST, _KEYFRAME_FLOW = 0.75, 0.04  # a quantile of the streaming corners, and its way between keyframes


def _unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True).clip(1e-9)


def _moving_corners(burst: Burst) -> np.ndarray:
    """(P, 4) the places and flows of those that move against the majority, which shows the turning."""
    first, last = burst.places.argmin(), burst.places.argmax()
    flows = (burst.points[last] - burst.points[first]) / np.ptp(burst.places)
    corners = np.c_[burst.points[0], flows][np.isfinite(flows[:, 0])]
    if len(corners):
        corners[:, 2:] -= np.median(corners[:, 2:], 0)
    return corners[np.linalg.norm(corners[:, 2:], axis=1) > _MOVED]


def find_travel(bursts: Sequence[Burst], focal: float) -> Travel | None:
    """None unless the first burst and most others show one direction. `focal` is in input pixels."""
    corners = [_moving_corners(burst) for burst in bursts]
    places, flows = np.hsplit(np.concatenate(corners), 2)
    owners, directions = np.repeat(np.arange(len(bursts)), list(map(len, corners))), _unit(flows)

    side = np.arange(-_REACH, _REACH + _STEP / 2, _STEP)
    foci = np.dstack(np.meshgrid(side, side)).reshape(-1, 1, 2)
    cosines = np.multiply.outer((1, -1), (_unit(places - foci) * directions).sum(-1))
    inwards, best = np.unravel_index((cosines - _ALONG).clip(0).sum(-1).argmax(), cosines.shape[:2])
    streams = cosines[inwards, best] > _ALONG

    # Sideways travel, and a thing that crosses the view, seem to stream from a point beside them.
    angles = np.linspace(0, 2 * np.pi, _PARALLEL_DIRECTIONS)
    parallel = (directions @ np.stack([np.cos(angles), np.sin(angles)]) > _ALONG).sum(0).max()
    if streams.sum() < max(_MIN_SHARE * len(flows), _LEAD_OVER_PARALLEL * parallel):
        return None
    shows = np.bincount(owners[streams], minlength=len(bursts)) >= _MIN_STREAMING
    if not shows[0] or shows.mean() < _MIN_BURSTS:
        return None
    # A zoom enlarges the near and the far alike.
    rates = np.linalg.norm(flows, axis=1) / np.linalg.norm(places - foci[best], axis=1).clip(_STEP)
    quartiles = np.array(
        [np.quantile(rates[streams & (owners == at)], (0.25, 0.75)) for at in np.flatnonzero(shows)]
    )
    if np.median(quartiles[:, 1] / quartiles[:, 0]) < _MIN_DEPTH_RANGE:
        return None
    ahead = _unit(np.r_[foci[best, 0], 2 * focal / math.hypot(*bursts[0].input_size)])
    interval = _KEYFRAME_FLOW / np.quantile(np.linalg.norm(flows[streams], axis=1), _FAST)
    seen_in = int(bursts[shows.cumprod().sum() - 1].places.max()) + 1
    return Travel(-ahead if inwards else ahead, max(1, round(interval)), seen_in)
