"""Corners that are followed from a few frames of a clip into those around them, before any tracking."""

import math
from collections.abc import Sequence
from copy import deepcopy
from itertools import pairwise
from typing import NamedTuple

import cv2
import numpy as np

from droid_slam.slam.calibration.tracks import Tracks

_AREA = 360 * 480  # pixels that a frame is reduced to
_POINTS, _MIN_POINTS = 100, 25
_CANDIDATES = 1.5  # times as many are followed, as some will be lost
_QUALITY = 0.003  # of the best corner's
_WINDOW, _LEVELS = (13, 13), 4
_STOP = cv2.TERM_CRITERIA_COUNT | cv2.TERM_CRITERIA_EPS, 8, 0.1
_RADIUS, _WARP_STEPS = 7, 4
_SHAPE_DAMPING, _MAX_RESHAPING = 0.1, 0.3
_ROUND_TRIP = 1.0  # pixels
_MIN_SIMILARITY = 0.9
_SHARP = 30.0  # see `_Patches.covariances`; below this, other errors than the image's noise prevail
_FAR_ENOUGH = 0.45  # of the half diagonal, for the median corner
_PARTNERS = 3  # on each side
_MIN_FRAMES = 3
_HALF_DIAGONAL = 25  # cells, at the usual working size


class Picture(NamedTuple):
    place: int  # in the clip
    grey: np.ndarray  # (h, w) uint8
    usable: np.ndarray  # (h, w) uint8, zero where it is masked
    input_size: tuple[int, int]  # H and W

    @classmethod
    def of(cls, place: int, image: np.ndarray, ignored: np.ndarray | None) -> "Picture":
        """From an (H, W[, 3]) uint8 image and an (H, W) bool mask."""
        input_size = image.shape[0], image.shape[1]
        shrink = min(1.0, math.sqrt(_AREA / math.prod(image.shape[:2])))
        size = round(shrink * image.shape[1]), round(shrink * image.shape[0])
        grey = image if image.ndim == 2 else cv2.cvtColor(image, cv2.COLOR_RGB2GRAY)
        grey = cv2.resize(grey, size, interpolation=cv2.INTER_AREA if shrink < 0.5 else cv2.INTER_LINEAR)
        if ignored is None:
            return cls(place, grey, np.ones_like(grey), input_size)
        usable = cv2.resize((~ignored).view(np.uint8), size, interpolation=cv2.INTER_NEAREST)
        return cls(place, grey, cv2.erode(usable, np.ones(_WINDOW, np.uint8)), input_size)


class Burst(NamedTuple):
    """The corners of one frame, which comes first, and where they lie in D frames around it."""

    places: np.ndarray  # (1 + D,) in the clip
    points: np.ndarray  # (1 + D, P, 2) in the image coordinates of `reprojection`; NaN where lost
    flows: np.ndarray  # (1 + D, P, 2) their motion from one frame to the next
    whitening: np.ndarray  # (P, 2, 2) the identity for a sharp corner, and less along an edge
    input_size: tuple[int, int]

    @property
    def matches(self) -> int:
        return int(np.isfinite(self.points[1:, :, 0]).sum())


class _Patches:
    """The surroundings of corners, to be found again under affine warps so that their tracks do not drift."""

    def __init__(self, grey: np.ndarray, corners: np.ndarray) -> None:
        y, x = np.mgrid[-_RADIUS : _RADIUS + 1, -_RADIUS : _RADIUS + 1].reshape(2, -1).astype(np.float32)
        self._offsets = np.stack([x, y, np.ones_like(x)])
        self.warps = np.dstack([np.tile(np.eye(2, dtype=np.float32), (len(corners), 1, 1)), corners])
        """(P, 2, 3) from a patch to the picture in which it was last found."""
        picture = _smoothed(grey)
        self._patches, contrast = _normalised(self._sample(picture, self.warps))
        slopes = (cv2.Scharr(picture, -1, *order, scale=1 / 32) for order in ((1, 0), (0, 1)))
        gradients = np.stack([self._sample(slope, self.warps) / contrast for slope in slopes], 1)
        by_warp = (gradients[:, :, None] * self._offsets).reshape(len(corners), 6, -1)
        by_warp -= by_warp.mean(-1, keepdims=True)
        by_warp -= (by_warp @ self._patches[..., None]) * self._patches[:, None]
        damping = np.diag([_SHAPE_DAMPING, _SHAPE_DAMPING, 1e-4] * 2).astype(np.float32)
        covariances = np.linalg.inv(by_warp @ by_warp.swapaxes(1, 2) + damping)
        self._solutions = covariances @ by_warp
        self.covariances = covariances[:, 2::3, 2::3]
        """(P, 2, 2) of their positions, in pixels squared for a patch that is all noise."""

    def _sample(self, picture: np.ndarray, warps: np.ndarray) -> np.ndarray:
        x, y = warps.swapaxes(0, 1) @ self._offsets
        return cv2.remap(picture, x, y, cv2.INTER_LINEAR, borderMode=cv2.BORDER_REPLICATE)

    def find(self, grey: np.ndarray, which: np.ndarray, near: np.ndarray) -> np.ndarray:
        """Moves the warps of (N,) patches from (N, 2) guesses. Returns (N,) bool: whether they look alike."""
        picture, warps = _smoothed(grey), self.warps[which]
        patches, solutions = self._patches[which], self._solutions[which]
        warps[..., 2] = near
        for _ in range(_WARP_STEPS):
            seen = _normalised(self._sample(picture, warps))[0]
            warps -= warps[..., :2] @ (solutions @ (seen - patches)[..., None]).reshape(-1, 2, 3)
        is_steady = np.abs(warps - self.warps[which])[..., :2].max((1, 2)) < _MAX_RESHAPING
        self.warps[which] = warps
        return is_steady & ((seen * patches).sum(1) > _MIN_SIMILARITY)


def _smoothed(grey: np.ndarray) -> np.ndarray:
    return cv2.GaussianBlur(grey.astype(np.float32), (3, 3), 0)


def _normalised(patches: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    centred = patches - patches.mean(1, keepdims=True)
    contrast = np.sqrt((centred * centred).sum(1, keepdims=True) + 1)
    return centred / contrast, contrast


def _flow(source: Picture, target: Picture, points: np.ndarray, guess: np.ndarray, levels: int) -> np.ndarray:
    moved, found, _ = cv2.calcOpticalFlowPyrLK(
        source.grey,
        target.grey,
        points,
        guess,
        None,
        None,
        _WINDOW,
        levels,
        _STOP,
        cv2.OPTFLOW_USE_INITIAL_FLOW,
    )
    return np.where(found, moved, -np.ones_like(moved))


def _step(
    source: Picture, target: Picture, patches: _Patches, points: np.ndarray, guess: np.ndarray
) -> np.ndarray:
    """Where the source's (P, 2) points lie in the target, or NaN."""
    alive = np.flatnonzero(np.isfinite(points[:, 0]))
    near = _flow(source, target, points[alive], guess[alive], _LEVELS)
    missed = np.linalg.norm(_flow(target, source, near, points[alive], 2) - points[alive], axis=1)
    kept = patches.find(target.grey, alive, near) & (missed < _ROUND_TRIP)
    found = patches.warps[alive, :, 2]
    kept &= ((found >= _RADIUS) & (found < np.array(target.grey.shape[::-1]) - 1 - _RADIUS)).all(1)
    kept[kept] = target.usable[tuple(found[kept].astype(int).T[::-1])] > 0
    moved = np.full_like(points, np.nan)
    moved[alive[kept]] = found[kept]
    return moved


def _chain(pictures: Sequence[Picture], patches: _Patches) -> list[np.ndarray]:
    """The (P, 2) corners of the first picture in each that follows, until they have moved far enough."""
    corners = patches.warps[..., 2].copy()
    chain, flows = [corners], np.zeros_like(corners)
    far = _FAR_ENOUGH * math.hypot(*pictures[0].grey.shape) / 2
    for source, target in pairwise(pictures):
        frames = target.place - source.place
        moved = _step(source, target, patches, chain[-1], chain[-1] + frames * flows)
        if np.isfinite(moved[:, 0]).sum() < _MIN_POINTS:
            break
        flows = (moved - chain[-1]) / frames
        chain.append(moved)
        if np.nanmedian(np.linalg.norm(moved - corners, axis=1)) > far:
            break
    return chain


def follow(pictures: Sequence[Picture], middle: int) -> Burst | None:
    """From the picture with this index to both ends. None if too few corners can be followed."""
    _, grey, usable, input_size = pictures[middle]
    wanted = round(_CANDIDATES * _POINTS)
    apart = 0.6 * math.sqrt(grey.size / wanted)
    corners = cv2.goodFeaturesToTrack(grey, wanted, _QUALITY, apart, mask=usable, blockSize=5)
    if corners is None or len(corners) < _MIN_POINTS:
        return None
    patches = _Patches(grey, corners[:, 0])
    before, after = (_chain(pictures[middle::side], deepcopy(patches)) for side in (-1, 1))
    if len(before) + len(after) - 1 < _MIN_FRAMES:
        return None
    first = len(before) - 1
    places = np.array([picture.place for picture in pictures[middle - first : middle + len(after)]])
    shares = (np.array(before[:0:-1] + after, float) + 0.5) / grey.shape[::-1] - 0.5
    points = shares * input_size[::-1] / (math.hypot(*input_size) / 2)
    steps = np.diff(points, axis=0) / np.diff(places)[:, None, None]
    arrivals, departures = np.r_[steps[:1], steps], np.r_[steps, steps[-1:]]
    flows = np.where(
        np.isnan(arrivals + departures), np.fmax(arrivals, departures), (arrivals + departures) / 2
    )

    rows = [first]
    for side, length in ((-1, first), (1, len(after) - 1)):
        rows += sorted(
            {first + side * math.ceil(length * (k + 1) / _PARTNERS) for k in range(_PARTNERS)} - {first}
        )
    longest = np.argsort(-np.isfinite(points[rows, :, 0]).sum(0), kind="stable")[:_POINTS]
    whitening = np.linalg.inv(np.linalg.cholesky(np.eye(2) + patches.covariances[longest] / _SHARP))
    return Burst(places[rows], points[rows][:, longest], flows[rows][:, longest], whitening, input_size)


def tracks_of(bursts: Sequence[Burst]) -> Tracks:
    """Each burst is a world of its own, in which nothing has moved yet and all is equally far."""
    count, shape = len(bursts), (len(bursts), 1 + 2 * _PARTNERS, _POINTS, 2)
    points, flows, whitening = np.full(shape, np.nan), np.zeros(shape), np.zeros((count, 1, _POINTS, 2, 2))
    partners, places = np.arange(count)[:, None].repeat(2 * _PARTNERS, 1), [each.places[0] for each in bursts]
    for index, burst in enumerate(bursts):
        frames, corners, _ = burst.points.shape
        points[index, :frames, :corners], flows[index, :frames, :corners] = burst.points, burst.flows
        whitening[index, 0, :corners] = _HALF_DIAGONAL * burst.whitening / math.sqrt(2)
        partners[index, : frames - 1] = len(places) + np.arange(frames - 1)
        places += list(burst.places[1:])
    input_size = bursts[0].input_size
    along_shutter = points * math.hypot(*input_size) / 2 / input_size[::-1]
    skews = np.nan_to_num(flows[..., None] * along_shutter[..., None, :])
    weights = np.isfinite(points[:, 1:, :, 0]).astype(float)
    return Tracks(
        points=np.nan_to_num(points[:, 0]),
        partners=partners,
        targets=np.nan_to_num(points[:, 1:]),
        skews=skews[:, 1:] - skews[:, :1],
        whitening=whitening.repeat(2 * _PARTNERS, 1),
        weights=weights,
        poses=np.tile(np.eye(4), (len(places), 1, 1)),
        disparities=np.ones((count, _POINTS)),
        timestamps=np.array(places, float),
    )
