"""Correlation between two frames' features, sampled in a window around each correspondence."""

from collections.abc import Sequence

import torch
from torch import Tensor

LEVELS = 4
RADIUS = 3
WINDOW = 2 * RADIUS + 1
CHANNELS = LEVELS * WINDOW**2
SCALE = 1 / 16


def feature_pyramid(features: Tensor) -> list[Tensor]:
    """Average features (N, H, W, C) over 2x2 blocks, 0 to 3 times. Late levels may be empty."""
    pyramid = [features.contiguous()]
    for _ in range(LEVELS - 1):
        count, height, width, channels = pyramid[-1].shape
        rows, columns = height // 2, width // 2
        blocks = pyramid[-1][:, : 2 * rows, : 2 * columns]
        pyramid.append(blocks.reshape(count, rows, 2, columns, 2, channels).mean((2, 4)))
    return pyramid


def volume_pyramid(source: Tensor, target: Tensor) -> list[Tensor]:
    """Correlate source (E, H, W, C) with each level of target: four volumes (E, H, W, Hl, Wl)."""
    rows = source.flatten(1, 2) * SCALE
    return [
        (rows @ level.flatten(1, 2).mT).view(*source.shape[:3], *level.shape[1:3])
        for level in feature_pyramid(target)
    ]


def lookup_volumes(volumes: Sequence[Tensor], coords: Tensor) -> Tensor:
    """Sample volumes around coords (E, H, W, 2), in cells: (E, H, W, 196)."""
    coords = coords.detach().nan_to_num(-1e6).clamp(-1e6, 1e6)
    offsets = torch.arange(-RADIUS, RADIUS + 2, device=coords.device)
    levels = []
    for level, volume in enumerate(volumes):
        height, width = volume.shape[-2:]
        if height * width == 0:
            levels.append(coords.new_zeros(*coords.shape[:3], WINDOW**2))
            continue
        centre = coords / 2**level
        corner = centre.floor()
        fraction_x, fraction_y = (centre - corner)[..., None, None].unbind(-3)
        x = corner[..., 0, None, None].long() + offsets[:, None]
        y = corner[..., 1, None, None].long() + offsets
        inside = (x >= 0) & (x < width) & (y >= 0) & (y < height)
        index = y.clamp(0, height - 1) * width + x.clamp(0, width - 1)
        window = volume.flatten(-2).gather(-1, index.flatten(-2)).view_as(index) * inside
        window = window.to(coords.dtype)
        window = window[..., :-1, :].lerp(window[..., 1:, :], fraction_x)
        levels.append(window[..., :-1].lerp(window[..., 1:], fraction_y).flatten(-2))
    return torch.cat(levels, -1)
