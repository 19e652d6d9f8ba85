"""What an attempt at tracking takes for granted. Hindsight revises it, and tries again."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from droid_slam.geometry.zoom import Zoom


class Travel(NamedTuple):
    """The camera keeps going one way, as it does on a vehicle."""

    direction: np.ndarray  # (3,) a unit vector in the camera's frame
    interval: int  # frames between keyframes, at most
    seen_in: int  # so many frames, from the first on


@dataclass(frozen=True, kw_only=True, eq=False)
class Assumptions:
    overlay: np.ndarray | None = None
    """(H, W) bool in input pixels: what is fixed to the camera. If None, it is learned while tracking."""
    intrinsics: np.ndarray | None = None
    """fx fy cx cy in working pixels, as an earlier attempt with the same camera estimated them."""
    lens_is_estimated: bool = False
    """The camera comes from the survey or an earlier attempt, so its focal length is held while tracking."""
    zoom: Zoom | None = None
    """Each frame's focal length over the camera's, where it changes."""
    subject: np.ndarray | None = None
    """(H/8, W/8) bool: where something moves by itself in the first frames."""
    travel: Travel | None = None
    """If it is known, the start is made along it, and no other explanation is tried."""
    keyframe_spacing: float = 1.0
    """Scales the motion from one keyframe to the next."""
    culls: bool = True
    """Whether keyframes that retrace known ground are culled."""
