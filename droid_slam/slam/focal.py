"""Estimates the focal length inside the dense adjustment, where the motion determines it."""

import math
from collections.abc import Sequence
from itertools import product

from torch import Tensor

from droid_slam.network.dba import CONFIDENCE_TO_INFORMATION
from droid_slam.slam.adjustment import BACKEND_POSE_DAMPING, Adjustment, misfit
from droid_slam.slam.edge import Edge
from droid_slam.slam.hypotheses import reverse_depths
from droid_slam.slam.keyframes import KeyframeMap

_SEARCH = (1.0, 0.6, 1.6)  # starting points, as multiples of the current focal length
_ANNEALING = (0.5, 0.25, 0.12)  # Cauchy scales, cells
_STEPS, _SMOOTHNESS = 4, 0.1
_FOCAL_RANGE = (0.2, 5.0)  # over the image's longer side
# Neighbouring matches err together, so the fit is far less certain than their number suggests.
_MATCH_DEVIATION = 0.5  # cells
_USEFUL_DEVIATION, _DETERMINED_DEVIATION = 0.3, 0.05  # of the focal length


def estimate_focal(keyframes: KeyframeMap, edges: Sequence[Edge], free: Tensor, search: bool = False) -> None:
    """Adjust with a free focal length, and keep the outcome if the matches say anything about it.

    A `search` starts from several lengths, each with the depths reversed too: a wrong lens invites that.
    """
    outcomes = []
    for factor, reverse in product(_SEARCH, (False, True)) if search else [(1.0, False)]:
        trial = keyframes.subset(range(len(keyframes)))
        trial.intrinsics[:2] *= factor
        if reverse:
            reverse_depths(trial)
        adjustment = Adjustment(trial, edges, free, pose_damping=BACKEND_POSE_DAMPING)
        if factor != 1 or reverse:
            adjustment.solve(_STEPS, 0.0)
        for robust in _ANNEALING:
            report = adjustment.solve(_STEPS, robust, _SMOOTHNESS, solve_focal=True)
        certainty = (
            math.sqrt(max(0.0, report.focal_information) / CONFIDENCE_TO_INFORMATION) / _MATCH_DEVIATION
        )
        plausible = _FOCAL_RANGE[0] < float(trial.intrinsics[0]) / max(trial.grid) < _FOCAL_RANGE[1]
        if report.solved and plausible and certainty > 1 / _USEFUL_DEVIATION:
            trial.focal_is_estimated = certainty > 1 / _DETERMINED_DEVIATION
            outcomes.append((misfit(trial, edges, _ANNEALING[-1]), trial))
    if outcomes:
        keyframes.assign(0, min(outcomes, key=lambda outcome: outcome[0])[1])
