"""Estimates the rolling shutter's readout time from how well the matches fit under different ones."""

from collections.abc import Sequence

from torch import Tensor

from droid_slam.slam.adjustment import BACKEND_POSE_DAMPING, Adjustment, misfit
from droid_slam.slam.edge import Edge
from droid_slam.slam.keyframes import KeyframeMap

_ROBUST, _STEPS = 0.2, 2
_PROBE = 0.2  # of the interval between frames
_MAX_MOVE = 2.5  # probes
_MIN_GAIN = 0.02  # of the misfit, to give up the belief in a global shutter


def estimate_readout(keyframes: KeyframeMap, edges: Sequence[Edge], free: Tensor) -> None:
    """Fit a parabola along each axis; a video turned to portrait is read out sideways."""
    first, last = keyframes.frames[0], keyframes.frames[-1]
    interval = abs(last.timestamp - first.timestamp) / max(1, last.row - first.row)
    probe, known = _PROBE * interval, any(keyframes.readout)

    def along(axis: int, time: float) -> tuple[float, float]:
        return (0.0, time) if axis else (time, 0.0)

    def cost(readout: tuple[float, float]) -> float:
        trial = keyframes.subset(range(len(keyframes)))
        trial.readout = readout
        Adjustment(trial, edges, free, pose_damping=BACKEND_POSE_DAMPING).solve(_STEPS, _ROBUST)
        return misfit(trial, edges, _ROBUST)

    middle = cost(keyframes.readout)
    for axis in (1, 0):
        now = keyframes.readout[axis]
        if known and not now:
            continue
        below, above = (cost(along(axis, now + side * probe)) for side in (-1, 1))
        slope, curvature = (above - below) / 2, above + below - 2 * middle
        if curvature > 0:
            move = min(max(-slope / curvature, -_MAX_MOVE), _MAX_MOVE)
            if known or -move * (slope + curvature * move / 2) > _MIN_GAIN * middle:
                keyframes.readout = along(axis, min(max(now + move * probe, -interval), interval))
                return
