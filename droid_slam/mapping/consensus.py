"""The depth of a keyframe's cells on which it and the keyframes around it agree."""

import cv2
import numpy as np

from droid_slam.geometry.projection import CELL
from droid_slam.mapping.covisibility import Views, spread

_WITNESSES = 12
_LEAST_OVERLAP = 0.3
_LEAST_WEIGHT = 0.01
_TOLERANCE = 0.06  # of the depth: votes further apart than this do not support each other
_COLOUR_WINDOW = (5, 5)
_COLOUR_SCALE = 12.0  # grey levels
_FULL_AGREEMENT = 0.5  # the share of its votes that must agree for a witness to count in full


def colour_distance(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """(...) float32 mean absolute difference of (..., 3) colours."""
    return np.abs(np.subtract(first, second, dtype=np.float32)) @ np.full(3, 1 / 3, np.float32)


def _support(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """From 1 for equal values to 0 for those that differ by 1."""
    gaps = first - second
    return np.subtract(1, np.square(gaps, out=gaps), out=gaps).clip(0, 1, out=gaps)


def smoothed(image: np.ndarray) -> np.ndarray:
    """The image whose pixels give the cells their colours."""
    return cv2.blur(image, _COLOUR_WINDOW)


def _votes(
    views: Views, weights: np.ndarray, colours: np.ndarray, index: int, image: np.ndarray
) -> np.ndarray:
    """(2, V, h * w): disparities and their strengths. The keyframe's own come first, then each witness's."""
    cells, witnesses = weights[index].size, spread(views.overlapping(index, _LEAST_OVERLAP), _WITNESSES)
    votes = np.zeros((2, len(witnesses) + 1, cells), np.float32)
    votes[:, 0] = views.disparities[index].ravel(), weights[index].ravel() + 1e-9
    if len(witnesses) == 0:
        return votes
    landing = views.project(views.points(witnesses), witnesses, index)
    bounds = (landing.disparities * (1 + side * _TOLERANCE) for side in (-1, 1))
    disparities = views.on_tangents(witnesses, index, landing).clip(*bounds)
    # A point of another colour than the place where it lands is hidden there.
    x, y = CELL * landing.x, CELL * landing.y
    found = cv2.remap(smoothed(image), x, y, cv2.INTER_NEAREST, borderMode=cv2.BORDER_REPLICATE)
    unlike = colour_distance(colours[witnesses].reshape(found.shape), found) / _COLOUR_SCALE
    weights = weights[witnesses].reshape(unlike.shape)
    cast = np.flatnonzero(landing.seen & (weights > _LEAST_WEIGHT))
    slots = (cast // cells + 1) * cells + landing.pixels.take(cast)
    votes[0].ravel()[slots] = disparities.take(cast)
    votes[1].ravel()[slots] = (weights / np.square(1 + np.square(unlike))).take(cast)
    return votes


def consensus(
    views: Views, weights: np.ndarray, colours: np.ndarray, index: int, image: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """(h, w) disparities of the keyframe with this index and image, and their weights in 0..1.

    `weights` (K, h, w) in 0..1 and `colours` (K, h, w, 3) are those of all keyframes' cells. Each measured
    cell votes where it lands, and the best supported vote is averaged with its supporters.
    """
    votes, strengths = _votes(views, weights, colours, index, image)
    logs = np.log(votes + 1e-9) / _TOLERANCE

    # A witness that contradicts what is well known has drifted, or looks at the other side of a wall.
    checked = strengths[1:] * strengths[0]
    agreement = ((checked * _support(logs[1:], logs[0])).sum(1) + 1) / (checked.sum(1) + 2)
    strengths[1:] *= np.minimum(1, agreement / _FULL_AGREEMENT)[:, None] ** 4

    totals = np.einsum("uvc,vc->uc", _support(logs, logs[:, None]), strengths)
    best = np.take_along_axis(logs, (totals * (strengths > 0)).argmax(0)[None], 0)
    shares = _support(logs, best) * strengths
    total = shares.sum(0)
    unanimity = total / strengths.sum(0)
    weight = unanimity**2 * total**2 / (total**2 + 1)
    return ((shares * votes).sum(0) / total).reshape(views.shape), weight.reshape(views.shape)
