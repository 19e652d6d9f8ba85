"""One rectified view, in the forms that matching needs."""

from dataclasses import dataclass, field
from typing import NamedTuple

import cv2
import numpy as np
import torch
from torch import Tensor

from droid_slam.geometry.projection import CELL

COARSEST = 2
"""Pixels per cell in the smallest grey image."""
_MIN_OVERLAP = 0.5


class Context(NamedTuple):
    """What the network needs of an edge's source frame."""

    hidden: Tensor  # (H/8, W/8, C), the first hidden state
    share: Tensor  # (H/8, W/8, 3C), the context's share of the gates


@dataclass(eq=False)
class Frame:
    row: int  # in the trajectory
    timestamp: float
    image: np.ndarray  # (H, W, 3) RGB or (H, W) grey, uint8
    greys: dict[int, Tensor]  # uint8 images, by their pixels per cell
    ignored: np.ndarray | None  # (H, W) bool
    usable: Tensor  # (H/8, W/8) float: 0 where a cell touches ignored pixels, else 1
    sensor: Tensor | None = None  # (H/8, W/8) measured disparity in 1/m, 0 where missing
    right: "Frame | None" = None
    muted: Tensor | None = None  # (H/8, W/8) bool: cells that have no weight in the edges that leave them
    zoom: float = 1.0  # of the lens; the image fills so much less of the view, and its shutter with it
    masked: float = 0.0  # the share of the image that the caller's mask hides
    was_reversed: bool = False  # it was tracked in a video that ran backwards

    # (6,) twists of the world-to-camera pose per unit of time, with the scene's depth as the unit of length.
    arrival: Tensor = field(default_factory=lambda: torch.zeros(6, device="cpu"))  # since the frame before
    velocity: Tensor = field(
        default_factory=lambda: torch.zeros(6, device="cpu")
    )  # the best estimate at this frame

    # The learned matcher fills these when it first needs them.
    pyramid: list[Tensor] | None = None
    context: Context | None = None
    pooled: Tensor | None = None  # (C, H/8, W/8), gives the upsampling mask

    @classmethod
    def of(
        cls,
        row: int,
        timestamp: float,
        picture: np.ndarray,
        detail: int,
        ignored: np.ndarray | None,
        device: torch.device,
        image: np.ndarray | None = None,
    ) -> "Frame":
        """`picture` is `detail` (1 or 2) times the working size. Without an `image`, it gives that too."""
        greys = {CELL * detail: picture if picture.ndim == 2 else cv2.cvtColor(picture, cv2.COLOR_RGB2GRAY)}
        # pyrDown keeps pixel 0 in place, so cell u stays at a whole pixel on every level.
        while (density := min(greys)) > COARSEST:
            greys[density // 2] = cv2.pyrDown(greys[density])
        if image is None:
            image = greys[CELL] if picture.ndim == 2 else picture if detail == 1 else cv2.pyrDown(picture)
        if ignored is None:
            usable = torch.ones(greys[CELL][::CELL, ::CELL].shape, dtype=torch.float32, device=device)
        else:
            touched = cv2.dilate(ignored.view(np.uint8), np.ones((CELL + 1,) * 2, np.uint8))[::CELL, ::CELL]
            usable = torch.from_numpy(1 - touched.astype(np.float32)).to(device)
        on_device = {density: torch.from_numpy(grey).to(device) for density, grey in greys.items()}
        return cls(row, timestamp, image, on_device, ignored, usable)

    @property
    def rgb(self) -> np.ndarray:
        return self.image if self.image.ndim == 3 else cv2.cvtColor(self.image, cv2.COLOR_GRAY2RGB)

    @property
    def overlap(self) -> float:
        """The share of what two views have in common that is left if both are masked like this one."""
        return max((1 - self.masked) ** 2, _MIN_OVERLAP)

    def interval_until(self, later: "Frame") -> float:
        """The mean time from one frame to the next."""
        return abs(later.timestamp - self.timestamp) / max(1, later.row - self.row)

    def reverse_time(self) -> None:
        self.was_reversed = True
        self.timestamp, self.arrival, self.velocity = -self.timestamp, -self.arrival, -self.velocity

    def release(self, keep_features: bool) -> None:
        """Drop what can be computed again."""
        self.context = None
        if not keep_features:
            self.pyramid = None
        if self.right is not None:
            self.right.release(keep_features)
