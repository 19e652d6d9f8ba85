"""Reprojection through a lens with division distortion and a zoom, with its Jacobians.

Image coordinates run from the middle of the image, and are 1 at its corners. A point p looks along

    (w, focal * (1 + k1 |w|^2 + k2 |w|^4)),  where  w = (p - centre) / (zoom * (1, aspect)).

With the terms in these units, and not in focal lengths, they hardly trade against the focal length.
"""

import math
from typing import NamedTuple

import numpy as np

from droid_slam.geometry.camera import Camera
from droid_slam.slam.calibration.tracks import Tracks

FOCAL, K1, K2, CX, CY, ASPECT, ACROSS, DOWN = range(8)
"""Places in a lens's vector. The focal length and the aspect are there as logarithms.

The last two are a rolling shutter's readout, in the unit of `Tracks.skews`.
"""
LENS_SIZE = 8
FRAME_SIZE = 7
"""A keyframe's unknowns: a twist from the left, and the logarithm of its zoom."""

_MIN_SLOPE = 0.05  # of the equation that is solved for a projection; it vanishes where the lens folds back
_NEWTON_STEPS = 2


class Estimate(NamedTuple):
    lens: np.ndarray  # (LENS_SIZE,)
    zooms: np.ndarray  # (F,) logarithms
    poses: np.ndarray  # (F, 4, 4) world-to-camera
    disparities: np.ndarray  # (K, P), each the inverse of the multiple of its ray that reaches the point


def pinhole(focal: float) -> np.ndarray:
    """The lens with this focal length, in image coordinates, and nothing else."""
    return math.log(focal) * np.eye(LENS_SIZE)[FOCAL]


def camera_of(lens: np.ndarray, input_size: tuple[int, int]) -> Camera:
    """In the pixels of an image with this height and width."""
    unit, focal = math.hypot(*input_size) / 2, math.exp(lens[FOCAL])
    fx, fy = (unit * focal * np.exp([0, lens[ASPECT]])).tolist()
    cx, cy = ((np.array(input_size[::-1]) - 1) / 2 + unit * lens[[CX, CY]]).tolist()
    if not lens[[K1, K2]].any():
        return Camera(fx, fy, cx, cy)
    return Camera(fx, fy, cx, cy, (float(lens[K1] * focal**2), float(lens[K2] * focal**4)), "division")


def rays_of(lens: np.ndarray, zooms: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(K, P, 3) rays over the focal length, and their (K, P, 3, LENS_SIZE + 1) slopes by lens and zoom."""
    focal, scale = np.exp(lens[FOCAL]), np.exp(zooms[:, None, None] + [0, lens[ASPECT]])
    w = (points - lens[[CX, CY]]) / scale
    squared = (w * w).sum(-1)
    rays = np.dstack([w / focal, 1 + squared * (lens[K1] + squared * lens[K2])])
    by_w = np.zeros((*rays.shape, 2))
    by_w[..., :2, :] = np.eye(2) / focal
    by_w[..., 2, :] = 2 * w * (lens[K1] + 2 * lens[K2] * squared)[..., None]
    slopes = np.zeros((*rays.shape, LENS_SIZE + 1))
    slopes[..., :2, FOCAL] = -rays[..., :2]
    slopes[..., 2, K1], slopes[..., 2, K2] = squared, squared**2
    slopes[..., [CX, CY]] = -by_w / scale[..., None, :]
    slopes[..., ASPECT] = -by_w[..., 1] * w[..., 1:]
    slopes[..., -1] = -(by_w * w[..., None, :]).sum(-1)
    return rays, slopes


class Reprojection:
    """Of all matches: (K, D, P, 2) whitened `errors` in cells, and (K, D, P) whether they are `valid`."""

    def __init__(self, tracks: Tracks, estimate: Estimate) -> None:
        lens, zooms, poses, disparities = self._estimate = estimate
        self._whitening, self._skews, sources = tracks.whitening, tracks.skews, slice(len(tracks))
        self._motion = poses[tracks.partners] @ np.linalg.inv(poses[sources])[:, None]
        self._rays, self._ray_slopes = rays_of(lens, zooms[sources], tracks.points)
        points = np.dstack([self._rays, disparities])[:, None] @ self._motion[..., :3, :].swapaxes(-1, -2)
        self._scale = np.exp(zooms[tracks.partners][..., None, None] + [0, lens[ASPECT]])

        # w = m * (x, y), where m * z / focal = 1 + k1 |w|^2 + k2 |w|^4. Without k2, that is a quadratic.
        across, z = points[..., 0] ** 2 + points[..., 1] ** 2, points[..., 2] / np.exp(lens[FOCAL])
        with np.errstate(all="ignore"):
            m = 2 / (z + np.sqrt((z * z - 4 * lens[K1] * across).clip(0)))
            for _ in range(_NEWTON_STEPS + 1):
                squared = m * m * across
                bend = lens[K1] + 2 * lens[K2] * squared
                slope = z - 2 * bend * m * across
                miss = m * z - 1 - squared * (lens[K1] + squared * lens[K2])
                m = m - miss / slope
            self.valid = (z > 0) & (m > 0) & (slope * m > _MIN_SLOPE) & (np.abs(miss) < 1e-3)
        self._points, self._z = points, z
        self._m, self._squared, self._bend = (np.where(self.valid, each, 0) for each in (m, squared, bend))
        self._slope = np.where(self.valid, slope, 1)
        self._offsets = self._scale * self._m[..., None] * points[..., :2]
        skew = self._skews[..., 0] * lens[ACROSS] + self._skews[..., 1] * lens[DOWN]
        x, y = np.moveaxis(self._offsets + skew + lens[[CX, CY]] - tracks.targets, -1, 0)
        self.errors = self._whitening[..., 0] * x[..., None] + self._whitening[..., 1] * y[..., None]

    def jacobians(self) -> tuple[np.ndarray, np.ndarray]:
        """(K, D, P, 2, 2 * FRAME_SIZE + LENS_SIZE) by source, target and lens; (K, D, P, 2) by disparity."""
        lens, _, _, disparities = self._estimate
        m, points, squared = self._m[..., None], self._points, self._squared[..., None]
        rotation, shift = self._motion[..., :3, :3], self._motion[..., :3, 3]
        by_w = self._whitening * self._scale[..., None, :]
        # The slope by the right side of the equation for m, through which most of the others act.
        outwards = (by_w[..., 0] * points[..., :1] + by_w[..., 1] * points[..., 1:2]) / self._slope[..., None]
        by_point = np.empty((*outwards.shape, 3))
        for axis in (0, 1):
            bending = 2 * self._bend[..., None] * m * m * points[..., axis, None]
            by_point[..., axis] = by_w[..., axis] * m + outwards * bending
        by_point[..., 2] = -outwards * m / np.exp(lens[FOCAL])
        rows = by_point.reshape(*rotation.shape[:2], -1, 3)
        by_ray = (rows @ rotation).reshape(by_point.shape)
        at_source = by_ray @ self._ray_slopes[:, None]
        at_target = self._whitening * self._offsets[..., None, :]

        slopes = np.empty((*outwards.shape, 2 * FRAME_SIZE + LENS_SIZE))
        source, target, by_lens = np.split(slopes, (FRAME_SIZE, 2 * FRAME_SIZE), -1)
        nearness = disparities[:, None, :, None, None]
        source[..., :3], target[..., :3] = -nearness * by_ray, nearness * by_point
        source[..., 3:6] = np.cross(by_ray, self._rays[:, None, :, None])
        target[..., 3:6] = np.cross(points[..., None, :], by_point)
        source[..., 6], target[..., 6] = at_source[..., -1], at_target[..., 0] + at_target[..., 1]
        by_lens[:] = at_source[..., :-1]
        by_lens[..., FOCAL] += outwards * m * self._z[..., None]
        by_lens[..., K1] += outwards * squared
        by_lens[..., K2] += outwards * squared**2
        by_lens[..., CX : CY + 1] += self._whitening
        by_lens[..., ASPECT] += at_target[..., 1]
        by_lens[..., ACROSS:] = self._whitening @ self._skews
        return slopes, (rows @ shift[..., None]).reshape(outwards.shape)
