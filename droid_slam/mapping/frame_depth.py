"""Depth for any frame, along any rays, from the keyframes before and after it."""

from functools import lru_cache

import cv2
import numpy as np

from droid_slam.mapping.sampling import confidence_image
from droid_slam.mapping.views import pose_matrices
from droid_slam.result import Result

_SEARCH_STEPS = 4
_AGREEMENT = 0.05  # of the depth
_MARGIN = 0.15  # of a keyframe's size: so far beyond its border, its depth is carried on without confidence
_LEAST_CONFIDENCE = 0.05  # as a weight, so that a guess is still better than nothing
_OUT_OF_VIEW = 0.01  # likewise, for depth that is carried on
_KEYFRAMES_HELD = 12  # the faces of two panoramas


def _without_holes(disparity: np.ndarray) -> np.ndarray:
    """Unknown pixels take the nearest known value, so that interpolation mixes in no zeros."""
    holes = disparity <= 0
    if holes.all() or not holes.any():
        return disparity
    _, nearest = cv2.distanceTransformWithLabels(
        holes.astype(np.uint8), cv2.DIST_L1, 3, labelType=cv2.DIST_LABEL_PIXEL
    )
    return disparity[~holes].take(nearest.astype(np.intp) - 1)


class FrameDepth:
    """Holds only the keyframes last used, so go through the frames in order."""

    def __init__(self, result: Result) -> None:
        self._result, self._keyframes = result, result.keyframes
        self._maps = lru_cache(_KEYFRAMES_HELD)(self._read_maps)
        self._has_depth = np.array([disparity.any() for disparity in result.keyframes.disparities], bool)

    def _read_maps(self, index: int) -> tuple[np.ndarray, np.ndarray]:
        disparity = self._keyframes.disparities[index]
        return _without_holes(disparity), confidence_image(self._keyframes, index) * (disparity > 0)

    def _sources(self, row: int) -> list[tuple[int, float]]:
        """The keyframes on either side of a frame, with shares that change smoothly along the video."""
        usable = np.flatnonzero((self._keyframes.segments == self._result.segments[row]) & self._has_depth)
        rows, row = self._keyframes.frames[usable], self._result.stand_in(row)
        around = [*rows[rows <= row][-1:], *rows[rows > row][:1]]
        span = max(1, around[-1] - around[0]) if around else 1
        return [
            (int(index), max(0.01, 1 - abs(int(own) - row) / int(span)))
            for index, own in zip(usable, rows, strict=True)
            if own in around
        ]

    def _seen_in(self, index: int, row: int, rays: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """(H, W) each: inverse distance along the rays by one keyframe, its confidence, and its weight."""
        disparity, confidence = self._maps(index)
        height, width = disparity.shape
        fx, fy, cx, cy = self._keyframes.intrinsics
        frame, keyframe = pose_matrices(np.stack([self._result.poses[row], self._keyframes.poses[index]]))
        motion = np.array([[fx, 0, cx], [0, fy, cy], [0, 0, 1]]) @ (np.linalg.inv(keyframe) @ frame)[:3]
        far_x, far_y, far_z = np.tensordot(motion[:, :3].astype(np.float32), rays, (1, 2))
        shift_x, shift_y, shift_z = motion[:, 3].tolist()
        nearness = previous = np.zeros_like(far_z)
        # From infinity, each step moves along the ray to the depth that the keyframe has where it is.
        for _ in range(_SEARCH_STEPS):
            z = np.maximum(far_z + nearness * shift_z, 1e-3)
            x, y = (far_x + nearness * shift_x) / z, (far_y + nearness * shift_y) / z
            x, y = x.clip(-width, 2 * width), y.clip(-height, 2 * height)
            found = cv2.remap(disparity, x, y, cv2.INTER_LINEAR, borderMode=cv2.BORDER_REPLICATE)
            previous, nearness = nearness, found * far_z.clip(0) / np.maximum(1 - found * shift_z, 0.1)
        # The search does not settle on what is hidden from the keyframe.
        settled = 1 / (1 + np.square((nearness - previous) / (_AGREEMENT * nearness + 1e-9)))
        beyond = np.maximum(np.abs(x - (width - 1) / 2) / width, np.abs(y - (height - 1) / 2) / height) - 0.5
        sure = (
            cv2.remap(confidence, x, y, cv2.INTER_LINEAR, borderMode=cv2.BORDER_REPLICATE)
            * settled
            * (beyond <= 0)
        )
        weight = np.where(
            beyond <= 0, sure + _LEAST_CONFIDENCE * settled, _OUT_OF_VIEW * (_MARGIN - beyond).clip(0)
        )
        return nearness, sure, weight * (nearness > 0)

    def along(self, row: int, rays: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(H, W) inverse distances, 0 where unknown, and their confidence in 0..1.

        `rays` are (H, W, 3) float32 unit vectors of the camera as mounted, or 0 where it has none.
        """
        sources = self._sources(row)
        if not sources:
            return np.zeros(rays.shape[:2], np.float32), np.zeros(rays.shape[:2], np.float32)
        nearness, confidence, weights = np.stack([self._seen_in(index, row, rays) for index, _ in sources], 1)
        weights *= np.array([share for _, share in sources], np.float32)[:, None, None]
        # Where they differ, their mean would float between two surfaces.
        best = np.take_along_axis(nearness, weights.argmax(0)[None], 0)
        agreeing = (
            weights / (1 + np.square((nearness - best) / (2 * _AGREEMENT * best + 1e-9)).clip(0, 1e6)) ** 2
        )
        return (
            (agreeing * nearness).sum(0) / (agreeing.sum(0) + 1e-20),
            (agreeing * confidence).sum(0) / (weights.sum(0) + 1e-20) * bool(self._result.tracked[row]),
        )
