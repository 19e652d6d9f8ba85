"""A better camera, in input pixels, from the matches of a run with a worse one."""

import math
from dataclasses import dataclass

import numpy as np

from droid_slam.geometry.camera import Camera
from droid_slam.geometry.zoom import Zoom
from droid_slam.slam.calibration import fitting
from droid_slam.slam.calibration.reprojection import (
    ASPECT,
    CX,
    CY,
    FOCAL,
    K1,
    K2,
    LENS_SIZE,
    Estimate,
    camera_of,
    pinhole,
)
from droid_slam.slam.calibration.sparse_adjustment import Prior
from droid_slam.slam.calibration.tracks import Tracks

_MAX_KEYFRAMES = 70


@dataclass(frozen=True, kw_only=True)
class Evidence:
    """What a run found, and what it assumed."""

    tracks: Tracks  # in cells
    view: np.ndarray  # fx fy cx cy in cells, for which the frames were rectified
    intrinsics: np.ndarray  # likewise, as the map has them now
    camera: Camera  # by which they were rectified, in input pixels
    zoom: Zoom | None
    input_size: tuple[int, int]  # height and width


class Reviser:
    def __init__(self, evidence: Evidence, guess: float) -> None:
        """The focal length is drawn towards the `guess`, in input pixels, as far as it is left open."""
        (height, width), camera, tracks = evidence.input_size, evidence.camera, evidence.tracks
        self._middle, self._unit = np.array([width - 1, height - 1]) / 2, math.hypot(height, width) / 2
        factors = np.ones(len(tracks)) if evidence.zoom is None else evidence.zoom.at(tracks.timestamps)

        def unzoomed(cells: np.ndarray) -> np.ndarray:
            across = (cells - evidence.view[2:]) / evidence.view[:2]
            pixels = camera.project(np.concatenate([across, np.ones_like(across[..., :1])], -1))[0]
            return (pixels - self._middle) / self._unit

        axis = unzoomed(evidence.view[2:])
        self._tracks = tracks.through(lambda cells, at: axis + (unzoomed(cells) - axis) * factors[at, None])

        # The lens of our own kind that has the points look where the map has them look.
        lens = np.zeros(LENS_SIZE)
        lens[[CX, CY]], lens[ASPECT] = unzoomed(evidence.intrinsics[2:]), math.log(camera.fy / camera.fx)
        radii = np.linalg.norm(
            (unzoomed(tracks.points) - lens[[CX, CY]]) / np.exp([0, lens[ASPECT]]), axis=-1
        )
        slopes = np.linalg.norm((tracks.points - evidence.intrinsics[2:]) / evidence.intrinsics[:2], axis=-1)
        known = np.isfinite(radii) & (slopes > 0)
        powers = np.arange(3 if camera.distortion else 1)
        terms = np.linalg.lstsq(radii[known, None] ** (2 * powers), radii[known] / slopes[known], None)[0]
        lens[FOCAL], lens[K1 : K1 + len(terms) - 1] = math.log(terms[0]), terms[1:] / terms[0]
        divisors = np.polyval(terms[::-1], np.nan_to_num(radii) ** 2) / terms[0]
        self._start = Estimate(lens, np.log(factors), tracks.poses, tracks.disparities * divisors.clip(0))

        self._guess, self._size = pinhole(guess / self._unit), evidence.input_size

    def lens(self, is_squeezed: bool) -> Camera:
        """With the zoom as it was."""
        chosen = fitting.stretches(len(self._tracks), _MAX_KEYFRAMES)
        tracks, start = fitting.thinned(*fitting.part(self._tracks, self._start, chosen), 2)
        held = () if is_squeezed else (ASPECT,)
        found = fitting.search_lens(tracks, start, Prior(self._guess, fitting.holding(*held))).estimate
        if fitting.bend(tracks, found) < fitting.MIN_BEND:
            straight = fitting.straightened(found)
            prior = Prior(self._guess, fitting.holding(K1, K2, *held))
            found = fitting.fit_lens(tracks.within(fitting.NEAR), straight, prior).estimate
        return camera_of(found.lens, self._size)

    def zoom(self, is_close: bool) -> tuple[Camera, Zoom, float]:
        """Also gives the share of the misfit that goes. One that `is_close` already is only refined."""
        found, gain = fitting.fit_zoom(self._tracks, self._start, self._guess, is_close)
        return camera_of(found.lens, self._size), Zoom(self._tracks.timestamps, np.exp(found.zooms)), gain
