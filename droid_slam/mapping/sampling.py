"""Keyframes at a lower resolution, which bounds the time and memory of whatever is made from them."""

from dataclasses import replace

import cv2
import numpy as np

from droid_slam import spill
from droid_slam.result import Keyframes

STEPS = (1, 2, 4, 8)
"""These divide a cell, so each confidence value stays on a pixel."""


def thinned(keyframes: Keyframes, pixels: int) -> Keyframes:
    """Skip as few rows and columns as leaves `pixels` in all, but keep at least one pixel of each cell."""
    step = next((step for step in STEPS if keyframes.disparities.size <= pixels * step**2), STEPS[-1])
    return every(keyframes, step)


def every(keyframes: Keyframes, step: int) -> Keyframes:
    """Every `step`th row and column, for one of STEPS."""
    return replace(
        keyframes,
        intrinsics=keyframes.intrinsics / step,
        images=keyframes.images[:, ::step, ::step],
        disparities=spill.contiguous(keyframes.disparities[:, ::step, ::step]),
    )


def interpolated(grid: np.ndarray, step: int, size: tuple[int, ...]) -> np.ndarray:
    """Bilinear, for an image of height and width `size`, from the values at every `step`th pixel."""
    to_grid = np.array([[1 / step, 0, 0], [0, 1 / step, 0]])
    flags = cv2.INTER_LINEAR | cv2.WARP_INVERSE_MAP
    return cv2.warpAffine(grid, to_grid, size[::-1], flags=flags, borderMode=cv2.BORDER_REPLICATE)


def confidence_image(keyframes: Keyframes, index: int) -> np.ndarray:
    """(H, W) confidence of one keyframe, interpolated between the cells' pixels."""
    size, cells = keyframes.disparities.shape[1:], keyframes.confidence[index]
    return interpolated(cells, round(size[1] / cells.shape[1]), size)
