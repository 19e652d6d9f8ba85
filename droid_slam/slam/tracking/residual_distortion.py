"""Keeps the distortion that a calibration has left in the images from drifting a monocular scale.

A few pixels at the image's sides are enough: a camera that drives forward sees them as a steady change of
speed. They are taken out of the final matches; the images and the reported camera stay as they are.
"""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from droid_slam.geometry.projection import pixel_grid
from droid_slam.slam.calibration.examination import radial_term
from droid_slam.slam.calibration.tracks import sample_tracks
from droid_slam.slam.graph.adjustment import GLOBAL, Adjustment, reproject
from droid_slam.slam.graph.edge import Edge, stacked
from droid_slam.slam.graph.keyframes import KeyframeMap
from droid_slam.slam.graph.measurement import chunks

# A distortion is given as the share by which a point half a diagonal from the centre has to move outwards.
_MAX_DISTORTION = 0.025  # more is a wrong lens, which first-order corrections do not mend
_MIN_KEYFRAMES = 12
_MAX_SLOPE = 3.0  # of a correspondence field; more is a depth edge
_ROBUST, _SMOOTHNESS, _STEPS, _ROUNDS = 0.06, 0.01, 4, 2


def _shifts(keyframes: KeyframeMap, edges: Sequence[Edge]) -> dict[Edge, Tensor]:
    """(H, W, 2) for each edge: how its targets move per unit of distortion."""
    squared_radius = sum(side**2 for side in keyframes.grid) / 4

    def outwards(cells: Tensor) -> Tensor:
        centred = cells - keyframes.intrinsics[2:]
        return centred * centred.square().sum(-1, keepdim=True) / squared_radius

    at_source = outwards(pixel_grid(*keyframes.grid, keyframes.device))
    shifts: dict[Edge, Tensor] = {}
    for chunk in chunks(edges, keyframes):
        # The source moves off its cell too, and the field's slope carries the match back to it.
        slopes = torch.gradient(reproject(keyframes, chunk)[0], dim=(2, 1))
        by_x, by_y = (slope.nan_to_num().clamp(-_MAX_SLOPE, _MAX_SLOPE) for slope in slopes)
        at_target = outwards(stacked([edge.targets for edge in chunk], keyframes.device))
        moved = at_target - by_x * at_source[..., :1] - by_y * at_source[..., 1:]
        shifts.update(zip(chunk, moved, strict=True))
    return shifts


def compensate(keyframes: KeyframeMap, edges: Sequence[Edge], free: Tensor) -> float:
    """Adjust once more without the distortion that the measured `edges` show, if any, and return it.

    It stays taken out of their targets, for any adjustment that follows.
    """
    if len(keyframes) < _MIN_KEYFRAMES or keyframes.is_metric() or not free.any():
        return 0.0
    intrinsics = keyframes.intrinsics.cpu().double().numpy()
    own = np.arange(int(free.nonzero().max()) + 1)  # a saved map's keyframes are held, and come last
    distortion = -radial_term(sample_tracks(keyframes, edges).among(own), intrinsics, keyframes.grid)
    if not 0 < abs(distortion) <= _MAX_DISTORTION:
        return 0.0
    for edge, shift in _shifts(keyframes, edges).items():
        assert edge.targets is not None
        edge.targets = edge.targets + distortion * shift
    for _ in range(_ROUNDS):
        Adjustment(keyframes, edges, free, GLOBAL).solve(_STEPS, _ROBUST, _SMOOTHNESS, planar=True)
    return distortion
