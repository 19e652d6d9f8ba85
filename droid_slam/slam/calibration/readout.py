"""Estimates the rolling shutter's readout time from how well the matches fit under different ones."""

from collections.abc import Sequence
from functools import cache

from torch import Tensor

from droid_slam.slam.graph.adjustment import GLOBAL, Adjustment, misfit
from droid_slam.slam.graph.edge import Edge
from droid_slam.slam.graph.keyframes import KeyframeMap

_ROBUST, _STEPS = 0.2, 2
_MAX_KEYFRAMES = 48  # the newest so many tell all that there is to know
_PROBE = 0.2  # of the interval between frames
_MAX_MOVE = 2.5  # probes
_MIN_GAIN = (0.1, 0.025)  # of the misfit, to believe in a shutter that rolls across, or down


def estimate_readout(keyframes: KeyframeMap, edges: Sequence[Edge], free: Tensor) -> None:
    """Fit a parabola along each axis; a video turned to portrait is read out sideways."""
    interval = keyframes.frames[0].interval_until(keyframes.frames[-1])
    if not (probe := _PROBE * interval):
        return

    if len(keyframes) > _MAX_KEYFRAMES:
        edges = [edge for edge in edges if min(edge.i, edge.j) >= len(keyframes) - _MAX_KEYFRAMES]
        free = free & keyframes.from_index(len(keyframes) - _MAX_KEYFRAMES + 1)
    if not edges:
        return

    def along(axis: int, time: float) -> tuple[float, float]:
        return (0.0, time) if axis else (time, 0.0)

    @cache
    def cost(readout: tuple[float, float]) -> float:
        trial = keyframes.subset(range(len(keyframes)))
        trial.readout = readout
        Adjustment(trial, edges, free, GLOBAL).solve(_STEPS, _ROBUST)
        return misfit(trial, edges, _ROBUST)

    # The axis in use is tried first, and given up if it no longer beats a global shutter.
    for axis in (0, 1) if keyframes.readout[0] else (1, 0):
        now = keyframes.readout[axis] / probe
        below, middle, above = (cost(along(axis, (now + side) * probe)) for side in (-1, 0, 1))
        slope, curvature = (above - below) / 2, above + below - 2 * middle
        if curvature > 0:
            move = min(max(-slope / curvature, -_MAX_MOVE), _MAX_MOVE)
            at_best, at_zero = (middle + step * (slope + curvature * step / 2) for step in (move, -now))
            if at_best < (1 - _MIN_GAIN[axis]) * at_zero:
                keyframes.readout = along(axis, min(max((now + move) * probe, -interval), interval))
                return
    keyframes.readout = (0.0, 0.0)
