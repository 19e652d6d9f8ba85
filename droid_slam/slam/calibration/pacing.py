"""The zoom of the frames between keyframes.

A run takes the zoom that it does not know of for forward motion, so it does measure how the image grows.
A camera cannot change its speed at once, but a zoom can: sudden changes of that growth are the zoom's.
"""

import numpy as np
import torch

from droid_slam.geometry import se3
from droid_slam.geometry.zoom import Zoom
from droid_slam.result import Result

_MIN_JOLT = 3e-4  # a change of the growth from one frame to the next that is only noise
_KINK_COST = 3.0  # for each e-fold of a change of the zoom's rate
_ROUNDS = 12
_MEDIAN_TO_DEVIATION = 1.5


def _rates_of_growth(result: Result, assumed: Zoom | None) -> np.ndarray:
    """(N - 1,) logarithms of how much larger the scene is in each frame than in the one before."""
    keyframes, poses = result.keyframes, torch.from_numpy(result.poses)
    nearness = [np.median(each[each > 0]) if each.any() else 0.0 for each in keyframes.disparities]
    forward = se3.compose(se3.inverse(poses[:-1]), poses[1:])[:, 2].numpy()
    rates = forward * np.interp(np.arange(len(forward)), keyframes.frames, nearness)
    return rates if assumed is None else rates + np.diff(np.log(assumed.at(result.timestamps)))


def paced(zoom: Zoom, result: Result, assumed: Zoom | None) -> Zoom:
    """For every frame, from the `zoom` of the keyframes of a run that `assumed` another."""
    from scipy import sparse  # only here, as SciPy is slow to load
    from scipy.sparse.linalg import spsolve

    times, keyframes = result.timestamps, result.keyframes.frames
    zooms, rows = np.log(zoom.at(times)), np.arange(len(times))
    between = np.setdiff1d(rows[keyframes[0] : keyframes[-1]], keyframes)
    if not between.size:
        return zoom
    intervals = np.abs(np.diff(times)).clip(1e-9)
    pace = np.median(intervals) / intervals
    changes = sparse.diags([-pace[:-1], pace[1:]], [0, 1], (len(times) - 2, len(times) - 1))
    kinks = (changes @ sparse.diags([-1.0, 1.0], [0, 1], (len(times) - 1, len(times)))).tocsc()
    jolts, free = changes @ _rates_of_growth(result, assumed), kinks[:, between]
    usual = max(_MEDIAN_TO_DEVIATION * float(np.median(np.abs(jolts))), _MIN_JOLT)

    after = np.searchsorted(keyframes, between)
    lowest, highest = np.sort(zooms[keyframes[[after - 1, after]]], 0)
    # Reweighted least squares, under which the kinks gather in ever fewer frames.
    for softness in usual * np.geomspace(3, 0.1, _ROUNDS):
        now = kinks @ zooms
        stiffness = _KINK_COST * usual**2 / (now**2 + softness**2)
        step = spsolve(
            (free.T @ sparse.diags(1 + stiffness) @ free).tocsc(), free.T @ (jolts - now - stiffness * now)
        )
        zooms[between] = (zooms[between] + step).clip(lowest, highest)
    return Zoom(times, np.exp(zooms))
