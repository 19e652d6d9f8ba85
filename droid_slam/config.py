"""Every setting of a run."""

import math
from dataclasses import dataclass, field, fields
from typing import Any, Literal

from droid_slam.errors import InputError

PRESETS = ("fast", "default", "accurate")
SCHEDULES = ("default", "original")
MATCHERS = ("learned", "flow")
MIN_IMAGE_SIDE = 64
"""Pixels. The coarsest correlation level needs one cell."""


def _original_flag(description: str, least: float = 0, most: float = math.inf) -> Any:
    return field(default=None, metadata={"help": description, "range": (least, most)})


@dataclass(frozen=True, kw_only=True)
class Config:
    """Settings left at None follow the preset, or the original system with published-size weights.

    Distances are mean optical flow in cells of 8x8 working pixels.
    """

    preset: Literal["fast", "default", "accurate"] = "default"
    matcher: Literal["learned", "flow"] = "learned"
    weights: str | None = None
    """A weights file, "published", or None for the bundled network."""
    refine: bool | None = None
    solve_focal: bool = False
    """Estimate the lens, starting from the camera: focal length, a central principal point, distortion."""
    image_size: tuple[int, int] | None = None
    """The working height and width. None keeps the input's shape at the preset's area."""
    device: str = "auto"
    frontend_device: str | None = None
    backend_device: str | None = None
    asynchronous: bool = False
    """Move keyframes and the backend to threads of their own, so that a live pose does not wait for them."""
    schedule: Literal["default", "original"] | None = None
    """The paper's system is "original". None takes it with weights of the published size, and only then."""
    hindsight: bool = True
    """Where the input can be read again, let the default system track doubtful stretches a second time."""

    beta: float | None = _original_flag("share of full flow, against translation alone, in distances", 0, 1)
    filter_thresh: float | None = _original_flag("motion from the last keyframe that makes a new one")
    warmup: int | None = _original_flag("keyframes collected before the first adjustment", 2)
    keyframe_thresh: float | None = _original_flag("keyframes closer than this are culled")
    frontend_thresh: float | None = _original_flag("longest edge in the frontend")
    frontend_window: int | None = _original_flag("keyframes that the frontend links to", 2)
    frontend_radius: int | None = _original_flag("neighbours always linked in the frontend, less one")
    frontend_nms: int | None = _original_flag("radius in which a frontend edge suppresses others")
    backend_thresh: float | None = _original_flag("longest edge in the backend")
    backend_radius: int | None = _original_flag("neighbours always linked in the backend, less one")
    backend_nms: int | None = _original_flag("radius in which a backend edge suppresses others")
    motion_damping: float | None = _original_flag("share of the last motion expected to continue", 0, 1)

    def __post_init__(self) -> None:
        for name, choices in (("preset", PRESETS), ("matcher", MATCHERS)):
            if getattr(self, name) not in choices:
                raise InputError(f"{name} must be one of {', '.join(choices)}, not {getattr(self, name)!r}.")
        if self.schedule not in (None, *SCHEDULES):
            raise InputError(f"schedule must be one of {', '.join(SCHEDULES)}, not {self.schedule!r}.")
        if self.weights is not None and self.matcher != "learned":
            raise InputError("Weights are for the learned matcher, but the flow matcher was chosen.")
        if self.image_size is not None and min(self.image_size) < MIN_IMAGE_SIDE:
            raise InputError(f"image_size must be at least {MIN_IMAGE_SIDE} pixels on each side.")
        for flag in ORIGINAL_FLAGS:
            value, (least, most) = getattr(self, flag.name), flag.metadata["range"]
            if value is not None and not least <= value <= most:
                bounds = f"at least {least}" if most == math.inf else f"between {least} and {most}"
                raise InputError(f"{flag.name} must be {bounds}, not {value}.")


ORIGINAL_FLAGS = tuple(setting for setting in fields(Config) if setting.metadata)
"""The settings that share their names with the original's flags; each has `metadata["help"]`."""
