"""Recognises places by appearance: ORB features, hashed so that no vocabulary is needed."""

from collections.abc import Sequence
from typing import NamedTuple

import cv2
import numpy as np

from droid_slam.geometry.projection import CELL
from droid_slam.slam.graph.frame import Frame

_FEATURES = 400
_TABLES, _KEY_BITS, _DESCRIPTOR_BITS = 16, 22, 256
_KEY_POSITIONS = np.random.RandomState(0).rand(_TABLES, _DESCRIPTOR_BITS).argsort(1)[:, :_KEY_BITS]
_KEY_WEIGHTS = np.zeros((_DESCRIPTOR_BITS, _TABLES), np.float32)  # which holds keys of up to 24 bits exactly
_KEY_WEIGHTS[_KEY_POSITIONS, np.arange(_TABLES)[:, None]] = 2 ** np.arange(_KEY_BITS)
_MAX_BUCKET = 40  # a key that more keyframes share tells nothing
_OWNER_BITS = 32
_MAX_HAMMING = 64
_LANDMARKS, _LANDMARK_CONTRAST = 1000, 0.015
_MAX_RATIO = 0.9  # of the distances to the nearest descriptor and to the next


class Appearance(NamedTuple):
    points: np.ndarray  # (P, 2) in cells
    descriptors: np.ndarray  # (P, 32) uint8
    keys: np.ndarray  # distinct hashes of the descriptors


def _bits(descriptors: np.ndarray) -> np.ndarray:
    return np.unpackbits(descriptors.astype(np.uint8, copy=False), axis=1).astype(np.float32)


def describe(frame: Frame, features: int = _FEATURES) -> Appearance:
    detector = cv2.ORB.create(features, scaleFactor=1.3, nlevels=4, edgeThreshold=16, fastThreshold=10)
    mask = None if frame.ignored is None else (~frame.ignored).view(np.uint8)
    keypoints, descriptors = detector.detectAndCompute(frame.greys[CELL].cpu().numpy(), mask)
    if descriptors is None:
        descriptors = np.zeros((0, _DESCRIPTOR_BITS // 8), np.uint8)
    keys = np.sort(
        (_bits(descriptors) @ _KEY_WEIGHTS + (np.arange(_TABLES) << _KEY_BITS)).astype(np.int32), None
    )
    points = np.array([keypoint.pt for keypoint in keypoints]).reshape(-1, 2) / CELL
    return Appearance(points, descriptors, keys[np.diff(keys, prepend=-1) > 0])


def correspond(a: Appearance, b: Appearance) -> tuple[np.ndarray, np.ndarray]:
    """Two (M, 2) arrays of points, in cells, that are each other's nearest in appearance."""
    if not len(a.points) or not len(b.points):
        return a.points[:0], b.points[:0]
    alike = (2 * _bits(a.descriptors) - 1) @ (2 * _bits(b.descriptors) - 1).T  # equal bits less unequal ones
    nearest = alike.argmax(1)
    best = alike[np.arange(len(alike)), nearest]
    mutual = np.flatnonzero((best == alike.max(0)[nearest]) & (best >= _DESCRIPTOR_BITS - 2 * _MAX_HAMMING))
    kept = np.sort(mutual[np.unique(nearest[mutual], return_index=True)[1]])
    return a.points[kept], b.points[nearest[kept]]


class Landmarks(NamedTuple):
    """SIFT features. They cost ten times as much as ORB's, and survive a far greater change of view."""

    points: np.ndarray  # (P, 2) in cells
    descriptors: np.ndarray  # (P, 128) float32, of unit length


def landmarks(frame: Frame) -> Landmarks:
    mask = None if frame.ignored is None else (~frame.ignored).view(np.uint8)
    detector = cv2.SIFT.create(_LANDMARKS, contrastThreshold=_LANDMARK_CONTRAST)
    keypoints, descriptors = detector.detectAndCompute(frame.greys[CELL].cpu().numpy(), mask)
    if descriptors is None:
        return Landmarks(np.zeros((0, 2)), np.zeros((0, detector.descriptorSize()), np.float32))
    # Square roots of the histograms compare better than the histograms (RootSIFT).
    descriptors = np.sqrt(descriptors / descriptors.sum(1, keepdims=True).clip(1))
    return Landmarks(np.array([keypoint.pt for keypoint in keypoints]) / CELL, descriptors)


def match_landmarks(a: Landmarks, b: Landmarks) -> tuple[np.ndarray, np.ndarray]:
    """Two (M, 2) arrays of points, in cells, that are each other's nearest in appearance, by some margin."""
    if min(len(a.points), len(b.points)) < 2:
        return a.points[:0], b.points[:0]
    squared = 2 - 2 * a.descriptors @ b.descriptors.T
    nearest, (best, second) = squared.argmin(1), np.partition(squared, 1, axis=1)[:, :2].T
    kept = (squared.argmin(0)[nearest] == np.arange(len(nearest))) & (best < _MAX_RATIO**2 * second)
    return a.points[kept], b.points[nearest[kept]]


class PlaceIndex:
    def __init__(self, places: Sequence[Appearance]) -> None:
        # Each entry is a key above its place's number, so that one array sorts in place.
        self._entries, self._count = np.empty(sum(len(place.keys) for place in places), np.int64), len(places)
        end = 0
        for owner, place in enumerate(places):
            start, end = end, end + len(place.keys)
            self._entries[start:end] = place.keys.astype(np.int64) << _OWNER_BITS | owner
        self._entries.sort()

    def votes(self, place: Appearance) -> np.ndarray:
        """(N,) how alike each indexed place looks. Rare keys count more."""
        if not len(self._entries):
            return np.zeros(self._count)
        keys = place.keys.astype(np.int64)
        starts = np.searchsorted(self._entries, keys << _OWNER_BITS)
        first, second = (self._entries.take(starts + at, mode="clip") >> _OWNER_BITS == keys for at in (0, 1))
        sizes = first.astype(np.intp)  # Most keys are held once at most, and need no second search.
        sizes[second] = np.searchsorted(self._entries, keys[second] + 1 << _OWNER_BITS) - starts[second]
        sizes[sizes > _MAX_BUCKET] = 0
        entries = np.repeat(starts - (sizes.cumsum() - sizes), sizes) + np.arange(sizes.sum())
        owners = self._entries[entries] & (1 << _OWNER_BITS) - 1
        return np.bincount(owners, np.repeat(sizes, sizes) ** -0.5, self._count)
