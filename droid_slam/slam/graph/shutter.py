"""Rolling shutter: rows are exposed at different times, so a moving camera sees a skewed image.

Left alone, the skew passes for parallax, and in a quick turn it can reverse the depths. The map holds
the `readout` time across the image's width and height, in the unit of the timestamps. A pose is that of
the moment at which the principal point was exposed.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from droid_slam.kernels.shutter import add_skew
from droid_slam.slam.graph.edge import Edge
from droid_slam.slam.graph.keyframes import KeyframeMap


def velocities(keyframes: KeyframeMap, edges: Sequence[Edge]) -> Tensor | None:
    """(E, 2, 6) `Frame.velocity` at both ends of each edge. None for a global shutter."""
    if not any(keyframes.readout):
        return None
    return twists_of(edges).to(keyframes.device)


def twists_of(edges: Sequence[Edge]) -> Tensor:
    """Like `velocities`, for any shutter. A zoom slows the shutter within the view, as more speed would."""
    # A right image moves as its left one does.
    ends = [
        frame.velocity if frame.zoom == 1 else frame.velocity * frame.zoom
        for edge in edges
        for frame in (edge.source, edge.source if edge.i == edge.j else edge.target)
    ]
    return torch.stack(ends).view(-1, 2, 6)


def skewed(keyframes: KeyframeMap, edges: Sequence[Edge], coords: Tensor, sign: int = 1) -> Tensor:
    """(E, H, W, 2) ideal correspondences as the shutter shows them, or with `sign` -1 the other way."""
    if (twists := velocities(keyframes, edges)) is None:
        return coords
    across, down = keyframes.readout
    return add_skew(coords, twists, keyframes.intrinsics, (sign * across, sign * down))
