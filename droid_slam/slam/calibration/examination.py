"""Tests whether the views that were tracked are those of the pinhole that the map takes them for."""

from typing import NamedTuple

import numpy as np

from droid_slam.slam.calibration import fitting
from droid_slam.slam.calibration.fitting import MIN_BEND, MIN_GAIN, gain
from droid_slam.slam.calibration.reprojection import ASPECT, CX, CY, FOCAL, K1, K2, Estimate, pinhole
from droid_slam.slam.calibration.sparse_adjustment import Prior, adjust
from droid_slam.slam.calibration.tracks import Tracks

ZOOMING = "zoom in or out"

_MIN_KEYFRAMES, _MAX_KEYFRAMES = 6, 42
_MIN_MATCHES = 200
_SCALE, _STEPS = 0.1, 3
_THINNING = 5  # one in so many points is used
_JITTER = 0.03
_SUSPICIOUS_GAIN, _SUSPICIOUS_BEND = 0.04, 0.012  # worth a search
_MIN_FOCAL, _MIN_SHIFT, _MIN_SQUEEZE = 0.06, 0.06, 0.03
_ZOOM_MARGIN = 1.5
_MIN_ZOOM = 0.025  # times its gain: a small zoom must explain the more


class Finding(NamedTuple):
    """The shares of the misfit that go when the lens, or the zoom, is set free, and how far each moves."""

    lens_gain: float = 0.0
    bend: float = 0.0
    focal: float = 0.0  # the logarithm of the ratio, without its sign
    shift: float = 0.0  # of the principal point, in half diagonals
    squeeze: float = 0.0  # like `focal`, of fy over fx
    zoom_gain: float = 0.0
    zoom: float = 0.0  # like `focal`, of the longest over the shortest

    @property
    def lens_fault(self) -> str | None:
        """What is wrong, as the end of a sentence on the images."""
        faults = {
            "are distorted in a way that was not allowed for": self.bend / MIN_BEND,
            "have another focal length": self.focal / _MIN_FOCAL,
            "have another principal point, as after a crop": self.shift / _MIN_SHIFT,
            "are squeezed along one side": self.squeeze / _MIN_SQUEEZE,
        }
        worst = max(faults, key=faults.__getitem__)
        return worst if self.lens_gain > MIN_GAIN and faults[worst] > 1 else None

    @property
    def is_squeezed(self) -> bool:
        return self.squeeze > _MIN_SQUEEZE

    @property
    def zooms(self) -> bool:
        return self.zoom_gain > MIN_GAIN and self.zoom * self.zoom_gain > _MIN_ZOOM

    @property
    def zoom_comes_first(self) -> bool:
        """A zoom has many unknowns and takes up some of a lens's error, so it must explain clearly more."""
        return self.zooms and (self.lens_fault is None or self.zoom_gain > _ZOOM_MARGIN * self.lens_gain)

    @property
    def fault(self) -> str | None:
        """Like `lens_fault`, with the zoom."""
        return ZOOMING if self.zoom_comes_first else self.lens_fault


def examine(tracks: Tracks, intrinsics: np.ndarray, grid: tuple[int, int], solve_focal: bool) -> Finding:
    """`tracks` and the map's fx fy cx cy are in cells. With `solve_focal`, no focal length is a fault."""
    if len(tracks) < _MIN_KEYFRAMES or np.count_nonzero(tracks.weights) < _MIN_MATCHES:
        return Finding()
    half_diagonal = np.hypot(*grid) / 2
    unit = half_diagonal * intrinsics[:2] / intrinsics[0]
    tracks = tracks.thinned(_THINNING).through(lambda cells, _: (cells - intrinsics[2:]) / unit)
    lens = pinhole(intrinsics[0] / half_diagonal)
    whole = Estimate(lens, np.zeros(len(tracks)), tracks.poses, tracks.disparities)
    focal_only = fitting.holding(K1, K2, CX, CY, ASPECT)
    as_tracked = Prior(lens, focal_only if solve_focal else fitting.holding(FOCAL, K1, K2, CX, CY, ASPECT))
    zooming = Prior(lens, focal_only, _JITTER)  # or the zooms would stand in for a wrong focal length

    finding, windows = Finding(), fitting.windows(len(tracks))
    for window in windows:
        some, start = fitting.part(tracks, whole, window)
        held = adjust(some, start, as_tracked, (_SCALE,), _STEPS - 1)
        zoomed = adjust(some, held.estimate, zooming, (_SCALE,), _STEPS)
        found = Finding(zoom_gain=gain(held, zoomed), zoom=float(np.ptp(zoomed.estimate.zooms)))
        finding = max(finding, found, key=lambda each: (each.zooms, each.zoom_gain))

    if len(windows) > 1:
        some, start = fitting.part(tracks, whole, fitting.stretches(len(tracks), _MAX_KEYFRAMES))
        held = adjust(some, start, as_tracked, (_SCALE,), _STEPS - 1)
    free = adjust(some, held.estimate, Prior(lens, fitting.DEVIATIONS), (_SCALE,), _STEPS)
    if gain(held, free) > _SUSPICIOUS_GAIN and fitting.bend(some, free.estimate) > _SUSPICIOUS_BEND:
        some = some.within(fitting.NEAR)
        held = adjust(some, held.estimate, as_tracked, (_SCALE,), _STEPS)
        free = fitting.search_lens(some, free.estimate, Prior(lens, fitting.DEVIATIONS))
    change = np.abs(free.estimate.lens - lens)
    return finding._replace(
        lens_gain=gain(held, free),
        bend=fitting.bend(some, free.estimate),
        focal=0.0 if solve_focal else float(change[FOCAL]),
        shift=float(np.hypot(change[CX], change[CY])),
        squeeze=float(change[ASPECT]),
    )
