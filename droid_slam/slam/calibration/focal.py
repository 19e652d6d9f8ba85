"""Estimates the focal length and the principal point, where the motion determines them."""

import math
from collections.abc import Sequence
from itertools import product
from typing import Literal

from torch import Tensor

from droid_slam.geometry import se3
from droid_slam.network.dba import CONFIDENCE_TO_INFORMATION
from droid_slam.slam.graph.adjustment import GLOBAL, Adjustment, misfit
from droid_slam.slam.graph.edge import Edge
from droid_slam.slam.graph.keyframes import KeyframeMap
from droid_slam.slam.start.hypotheses import reverse_depths

Unknown = Literal["nothing", "focal", "focal and centre"]
"""What of the camera is to be estimated."""

_GUESS = 0.85  # of the longer side: a 61 degree view
_SEARCH = (1.0, 0.6, 1.6)  # starting points, as multiples of the current focal length
_ANNEALING = (0.5, 0.25, 0.12)  # Cauchy scales, cells
_STEPS, _SMOOTHNESS = 4, 0.1
_FOCAL_RANGE = (0.2, 5.0)  # over the image's longer side
_MAX_UNSURE_RATIO = 1.7
# Neighbouring matches err together, so the fit is far less certain than their number suggests.
_MATCH_DEVIATION = 0.5  # cells
_CENTRE_PROBE, _MAX_CENTRE_MOVE = 0.02, 1.5  # of the longer side; probes
_MIN_CENTRE_CURVATURE, _MIN_CENTRE_GAIN = 0.01, 0.003  # of the misfit
_USEFUL_DEVIATION, _DETERMINED_DEVIATION = 0.3, 0.05  # of the focal length


def guessed_focal(size: tuple[int, int]) -> float:
    """Of a camera of which only the image's size is known."""
    return _GUESS * max(size)


def estimate_focal(
    keyframes: KeyframeMap,
    edges: Sequence[Edge],
    free: Tensor,
    search: bool = False,
    guess: float | None = None,
) -> None:
    """Adjust with a free focal length, and keep the estimate if the matches say anything about it.

    A `search` starts from several lengths, each with the depths reversed too: a wrong lens invites that.
    Only an estimate that is well determined may lie far from the `guess`, which is in cells.
    """
    trials = []
    for factor, reverse in product(_SEARCH, (False, True)) if search else [(1.0, False)]:
        trial = keyframes.subset(range(len(keyframes)))
        trial.intrinsics[:2] *= factor
        if reverse:
            reverse_depths(trial)
        adjustment = Adjustment(trial, edges, free, GLOBAL)
        if factor != 1 or reverse:
            adjustment.solve(_STEPS, 0.0)
        for robust in _ANNEALING:
            report = adjustment.solve(_STEPS, robust, _SMOOTHNESS, solve_focal=True)
        certainty = (
            math.sqrt(max(0.0, report.focal_information) / CONFIDENCE_TO_INFORMATION) / _MATCH_DEVIATION
        )
        plausible = _FOCAL_RANGE[0] < float(trial.intrinsics[0]) / max(trial.grid) < _FOCAL_RANGE[1]
        if guess is not None and certainty <= 1 / _DETERMINED_DEVIATION:
            plausible &= 1 / _MAX_UNSURE_RATIO < float(trial.intrinsics[0]) / guess < _MAX_UNSURE_RATIO
        if report.solved and plausible and certainty > 1 / _USEFUL_DEVIATION:
            trial.focal_is_estimated = certainty > 1 / _DETERMINED_DEVIATION
            trials.append((misfit(trial, edges, _ANNEALING[-1]), trial))
    if trials:
        keyframes.assign(0, min(trials, key=lambda scored: scored[0])[1])


def estimate_centre(keyframes: KeyframeMap, edges: Sequence[Edge], free: Tensor) -> None:
    """Move a principal point that was only guessed, one axis at a time, as far as the fit clearly gains."""
    probe = _CENTRE_PROBE * max(keyframes.grid)

    def moved(axis: int, probes: float) -> tuple[float, KeyframeMap]:
        trial = keyframes.subset(range(len(keyframes)))
        trial.intrinsics[2 + axis] += probes * probe
        # Turning every camera the other way takes up most of the shift.
        twist = trial.poses.new_zeros(6)
        twist[4 - axis] = (1 if axis else -1) * probes * probe / trial.intrinsics[axis]
        trial.poses[:] = se3.retract(trial.poses, twist)
        adjustment = Adjustment(trial, edges, free, GLOBAL)
        adjustment.solve(_STEPS, _ANNEALING[-1], _SMOOTHNESS, solve_focal=True)
        return misfit(trial, edges, _ANNEALING[-1]), trial

    for axis in (0, 1):
        below, middle, above = (moved(axis, side)[0] for side in (-1, 0, 1))
        if (curvature := above + below - 2 * middle) > _MIN_CENTRE_CURVATURE * middle:
            cost, trial = moved(
                axis, min(max((below - above) / (2 * curvature), -_MAX_CENTRE_MOVE), _MAX_CENTRE_MOVE)
            )
            if cost < (1 - _MIN_CENTRE_GAIN) * middle:
                keyframes.assign(0, trial)
