"""Keyframes at a lower resolution, which bounds the time and memory of whatever is made from them."""

from dataclasses import replace

import numpy as np

from droid_slam.result import Keyframes

STEPS = (1, 2, 4, 8)
"""These divide a cell, so each confidence value stays on a pixel."""


def thinned(keyframes: Keyframes, step: int) -> Keyframes:
    """Every `step`th row and column."""
    return replace(
        keyframes,
        intrinsics=keyframes.intrinsics / step,
        images=keyframes.images[:, ::step, ::step],
        disparities=np.ascontiguousarray(keyframes.disparities[:, ::step, ::step]),
    )


def thinned_to(keyframes: Keyframes, pixels: int) -> Keyframes:
    """Thinned as little as brings all keyframes together under `pixels`, but to no less than one per cell."""
    return thinned(
        keyframes, next((s for s in STEPS if keyframes.disparities.size <= pixels * s * s), STEPS[-1])
    )
