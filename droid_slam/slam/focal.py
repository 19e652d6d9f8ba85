"""Estimates the focal length inside the dense adjustment, where the motion determines it."""

import math
from collections.abc import Sequence

from torch import Tensor

from droid_slam.network.dba import CONFIDENCE_TO_INFORMATION
from droid_slam.slam.adjustment import BACKEND_POSE_DAMPING, Adjustment, misfit
from droid_slam.slam.edge import Edge
from droid_slam.slam.keyframes import KeyframeMap

SEARCH = (1.0, 0.6, 1.6)
"""Starting points, as multiples of the current focal length."""

_ANNEALING = (0.5, 0.25, 0.12)  # Cauchy scales, cells
_STEPS = 4
_FOCAL_RANGE = (0.2, 5.0)  # over the image's longer side
# Neighbouring matches err together, so the fit is far less certain than their number suggests.
_MATCH_DEVIATION = 0.5  # cells
_MAX_DEVIATION = 0.05  # of the focal length


def estimate_focal(
    keyframes: KeyframeMap, edges: Sequence[Edge], free: Tensor, starts: Sequence[float] = (1.0,)
) -> bool:
    """Adjust with a free focal length. Keeps the outcome, and returns true, only if it is determined."""
    outcomes = []
    for factor in starts:
        trial = keyframes.subset(range(len(keyframes)))
        trial.intrinsics[:2] *= factor
        adjustment = Adjustment(trial, edges, free, pose_damping=BACKEND_POSE_DAMPING)
        if factor != 1:
            adjustment.solve(_STEPS, 0.0)
        for robust in _ANNEALING:
            report = adjustment.solve(_STEPS, robust, solve_focal=True)
        certainty = math.sqrt(max(0.0, report.focal_information) / CONFIDENCE_TO_INFORMATION)
        plausible = _FOCAL_RANGE[0] < float(trial.intrinsics[0]) / max(trial.grid) < _FOCAL_RANGE[1]
        if report.solved and plausible and certainty > _MATCH_DEVIATION / _MAX_DEVIATION:
            outcomes.append((misfit(trial, edges, _ANNEALING[-1]), trial))
    if outcomes:
        keyframes.assign(0, min(outcomes, key=lambda outcome: outcome[0])[1])
    return bool(outcomes)
