"""Tests whether the views that were tracked are those of the pinhole that the map takes them for."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from droid_slam.slam.calibration import fitting
from droid_slam.slam.calibration.fitting import MIN_BEND, MIN_GAIN, gain
from droid_slam.slam.calibration.reprojection import ASPECT, CX, CY, FOCAL, K1, K2, Estimate, pinhole
from droid_slam.slam.calibration.sparse_adjustment import FINE, Prior, Solution, adjust, first_steps
from droid_slam.slam.calibration.tracks import Tracks

ZOOMING = "zoom in or out"

_MIN_KEYFRAMES, _MAX_KEYFRAMES = 6, 42
_MIN_MATCHES = 200
_SCALE, _STEPS = 0.1, 3
_THINNING = 5  # one in so many points is used
_BLOCKS, _UNMOVED_BLOCKS = 4, 0.3  # along each side; the share of them that need not gain
_JITTER = 0.03
_SUSPICIOUS_GAIN, _SUSPICIOUS_BEND = 0.04, 0.012  # worth a search
_MIN_FOCAL, _MIN_SHIFT, _MIN_SQUEEZE = 0.06, 0.06, 0.03
_STIRRING, _STIRRING_ZOOM = 0.5, 0.045  # of the least fault, and of the zoom, after one step
_ZOOM_ROUNDS, _MOVING_ZOOM = 2, 0.1
_ZOOM_MARGIN, _UNDERESTIMATE = 1.5, 1.8
_MIN_ZOOM = 0.025  # times its gain: a small zoom must explain the more


def is_zoom(extent: float, its_gain: float) -> bool:
    """`extent` is the logarithm of the longest focal length over the shortest."""
    return its_gain > MIN_GAIN and extent * its_gain > _MIN_ZOOM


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
    def faults(self) -> dict[str, float]:
        """What may be wrong, as the end of a sentence on the images, and how far. One is the limit."""
        return {
            "are distorted in a way that was not allowed for": self.bend / MIN_BEND,
            "have another focal length": self.focal / _MIN_FOCAL,
            "have another principal point, as after a crop": self.shift / _MIN_SHIFT,
            "are squeezed along one side": self.squeeze / _MIN_SQUEEZE,
        }

    @property
    def lens_fault(self) -> str | None:
        worst, size = max(self.faults.items(), key=lambda fault: fault[1])
        return worst if self.lens_gain > MIN_GAIN and size > 1 else None

    @property
    def is_squeezed(self) -> bool:
        return self.squeeze > _MIN_SQUEEZE

    @property
    def zooms(self) -> bool:
        return is_zoom(self.zoom, self.zoom_gain)

    @property
    def may_zoom(self) -> bool:
        """Worth a thorough fit. A quick one finds little of a zoom that was taken for travel."""
        return is_zoom(_UNDERESTIMATE * self.zoom, _UNDERESTIMATE * self.zoom_gain)

    @property
    def zoom_comes_first(self) -> bool:
        """A zoom has many unknowns and takes up some of a lens's error, so it must explain clearly more."""
        return self.zooms and (self.lens_fault is None or self.zoom_gain > _ZOOM_MARGIN * self.lens_gain)

    @property
    def fault(self) -> str | None:
        """Like `lens_fault`, with the zoom."""
        return ZOOMING if self.zoom_comes_first else self.lens_fault


def _widespread_gain(tracks: Tracks, before: Solution, after: Solution) -> float:
    """A true fault shows all over the image, while a moving thing is fitted better at the others' expense."""
    shares = (tracks.points - tracks.points.min((0, 1))) / np.ptp(tracks.points, axis=(0, 1)).clip(1e-9)
    blocks = ((_BLOCKS * shares).astype(int).clip(max=_BLOCKS - 1) @ (1, _BLOCKS)).ravel()
    old, new = (np.bincount(blocks, each.costs.ravel()) for each in (before, after))
    gains = 1 - new[old > 0] / old[old > 0]
    return min(gain(before, after), 2 * float(np.quantile(gains, _UNMOVED_BLOCKS))) if gains.size else 0.0


def _finding(tracks: Tracks, held: Solution, zoomed: Solution, free: Solution, lens: np.ndarray) -> Finding:
    change = np.abs(free.estimate.lens - lens)
    return Finding(
        lens_gain=_widespread_gain(tracks, held, free),
        bend=fitting.bend(tracks, free.estimate),
        focal=float(change[FOCAL]),
        shift=float(np.hypot(change[CX], change[CY])),
        squeeze=float(change[ASPECT]),
        zoom_gain=_widespread_gain(tracks, held, zoomed) * fitting.beyond_bias(held),
        zoom=float(np.ptp(zoomed.estimate.zooms)),
    )


def _is_at_rest(tracks: Tracks, start: Estimate, priors: Sequence[Prior]) -> bool:
    """Whether a first step leaves the lens far from any fault. Most calibrations need no closer look."""
    held, zoomed, free = first_steps(tracks, start, priors, _SCALE)
    found = _finding(tracks, held, zoomed, free, start.lens)
    return max(found.faults.values()) < _STIRRING and found.zoom < _STIRRING_ZOOM


def _as_tracked(tracks: Tracks, intrinsics: np.ndarray, grid: tuple[int, int]) -> tuple[Tracks, Estimate]:
    """Some of the points in image coordinates about the principal point, and the map's estimate."""
    half_diagonal = np.hypot(*grid) / 2
    unit = half_diagonal * intrinsics[:2] / intrinsics[0]
    tracks = tracks.thinned(_THINNING).through(lambda cells, _: (cells - intrinsics[2:]) / unit)
    lens = pinhole(intrinsics[0] / half_diagonal)
    return tracks, Estimate(lens, np.zeros(len(tracks)), tracks.poses, tracks.disparities)


def radial_term(tracks: Tracks, intrinsics: np.ndarray, grid: tuple[int, int]) -> float:
    """The k1 of `reprojection` that the views have kept, or zero. The arguments are as for `examine`."""
    some, start = fitting.part(
        *_as_tracked(tracks, intrinsics, grid), fitting.stretches(len(tracks), _MAX_KEYFRAMES)
    )
    as_tracked = Prior(start.lens, fitting.holding(FOCAL, K1, K2, CX, CY, ASPECT))
    bending = Prior(start.lens, fitting.holding(FOCAL, K2, CX, CY, ASPECT))
    held, bent = first_steps(some, start, (as_tracked, bending), _SCALE)
    if gain(held, bent) < fitting.SLIGHT_GAIN:  # So slight a bend shows only near the rim.
        return 0.0
    return float(adjust(some, bent.estimate, bending, (FINE,), _STEPS).estimate.lens[K1])


def examine(tracks: Tracks, intrinsics: np.ndarray, grid: tuple[int, int], solve_focal: bool) -> Finding:
    """`tracks` and the map's fx fy cx cy are in cells. With `solve_focal`, no focal length is a fault."""
    if len(tracks) < _MIN_KEYFRAMES or np.count_nonzero(tracks.weights) < _MIN_MATCHES:
        return Finding()
    tracks, whole = _as_tracked(tracks, intrinsics, grid)
    lens = whole.lens
    focal_only = fitting.holding(K1, K2, CX, CY, ASPECT)
    as_tracked = Prior(lens, focal_only if solve_focal else fitting.holding(FOCAL, K1, K2, CX, CY, ASPECT))
    zooming = Prior(lens, focal_only, _JITTER)  # or the zooms would stand in for a wrong focal length
    any_lens = Prior(lens, fitting.DEVIATIONS)

    parts = [fitting.part(tracks, whole, window) for window in fitting.windows(len(tracks))]
    if not solve_focal and all(_is_at_rest(*part, (as_tracked, zooming, any_lens)) for part in parts):
        return Finding()

    of_zoom = Finding()
    for some, start in parts:
        zoomed = held = adjust(some, start, as_tracked, (_SCALE,), _STEPS - 1)
        for _ in range(_ZOOM_ROUNDS if solve_focal else 1):
            zoomed = adjust(some, zoomed.estimate, zooming, (_SCALE,), _STEPS)
            found = _finding(some, held, zoomed, held, lens)
            # A zoom that was taken for travel gains nothing until the path has given way.
            if found.zooms or found.zoom < _MOVING_ZOOM:
                break
        of_zoom = max(of_zoom, found, key=lambda each: (each.zooms, each.may_zoom, each.zoom_gain))

    if len(parts) > 1:
        some, start = fitting.part(tracks, whole, fitting.stretches(len(tracks), _MAX_KEYFRAMES))
        held = adjust(some, start, as_tracked, (_SCALE,), _STEPS - 1)
    free = adjust(some, held.estimate, any_lens, (_SCALE,), _STEPS)
    if gain(held, free) > _SUSPICIOUS_GAIN and fitting.bend(some, free.estimate) > _SUSPICIOUS_BEND:
        some = some.within(fitting.NEAR)
        held = adjust(some, held.estimate, as_tracked, (_SCALE,), _STEPS)
        free = fitting.search_lens(some, free.estimate, any_lens)
    found = _finding(some, held, held, free, lens)._replace(zoom_gain=of_zoom.zoom_gain, zoom=of_zoom.zoom)
    return found._replace(focal=0.0) if solve_focal else found
