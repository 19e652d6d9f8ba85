"""Rolling shutter: rows are exposed at different times, so a moving camera sees a skewed image.

Left alone, the skew passes for parallax, and in a quick turn it can reverse the depths. The map holds
the `readout` time across the image's width and height, in the unit of the timestamps. A pose is that of
the moment at which the principal point was exposed.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from droid_slam.geometry.projection import pixel_grid
from droid_slam.slam.edge import Edge, stacked
from droid_slam.slam.frame import Frame
from droid_slam.slam.keyframes import KeyframeMap


def _displacement(keyframes: KeyframeMap, frames: Sequence[Frame], cells: Tensor) -> Tensor:
    """(E, H, W, 2): how far the shutter has moved what each frame shows at (E or 1, H, W, 2) `cells`."""
    fx, fy, cx, cy = keyframes.intrinsics.tolist()
    height, width = keyframes.grid
    tx, ty, tz, rx, ry, rz = stacked([frame.velocity for frame in frames], keyframes.device).T[
        ..., None, None
    ]
    x = (cells[..., 0].clamp(0, width) - cx) / fx
    y = (cells[..., 1].clamp(0, height) - cy) / fy
    delay = (x * (keyframes.readout[0] * fx / width)).add_(y, alpha=keyframes.readout[1] * fy / height)
    zoom = (x * ry).addcmul_(y, -rx).sub_(tz)
    across = (x * zoom).addcmul_(y, -rz).add_(tx + ry).mul_(delay).mul_(fx)
    down = (y * zoom).addcmul_(x, rz).add_(ty - rx).mul_(delay).mul_(fy)
    return torch.stack([across, down], -1)


def skew(keyframes: KeyframeMap, edges: Sequence[Edge], coords: Tensor) -> Tensor | None:
    """(E, H, W, 2) cells that the shutter adds to correspondences near `coords`. None for a global one."""
    if not any(keyframes.readout):
        return None
    grid = pixel_grid(*keyframes.grid, keyframes.device)[None]
    at_source = _displacement(keyframes, [edge.source for edge in edges], grid)
    # A right image moves as its left one does.
    targets = [edge.source if edge.i == edge.j else edge.target for edge in edges]
    return _displacement(keyframes, targets, coords).sub_(at_source)
