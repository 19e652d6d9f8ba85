"""The default system's schedules: fast, default and accurate."""

import math
from dataclasses import dataclass, replace
from typing import Any

from droid_slam.config import Config
from droid_slam.slam.graph.schedule import POLISH, Pass, Passes, Schedule, updates, with_flags


@dataclass(frozen=True, kw_only=True)
class Preset(Schedule):
    max_new_edges: int  # for a new keyframe, counting the edges to its neighbours
    coarse_alignment: Passes  # finds a frame cheaply, where it is near to where it was expected
    search: Passes  # finds it otherwise
    plain_keyframe: Passes  # in place of `keyframe`, where patches alone have found the frame
    fine_alignment: Passes  # confirms a pose that sparse features gave


# Edges that are found at once correct most of the drift, and bring the others within reach of patches.
_REACH = (
    Pass("new", 4, 0.4, 3, stride=2, smoothness=0.1),
    Pass("doubtful", 2, 0.4, stride=3, smoothness=0.1),
    Pass("doubtful", 4, 0.3, stride=2, smoothness=0.1),
)
_RESCUE = (Pass("doubtful", 0, 1.0), Pass("doubtful", 0, 0.5), Pass("doubtful", 8, 0.2))
# On bare surfaces the matcher is blind, so patches search from coarse to fine for the few lines there are.
_ON_BARE = tuple(
    Pass("bare", density, robust, smoothness=0.1, planar=True)
    for density, robust in ((2, 0.5), (4, 0.3), (8, 0.15))
)

DEFAULT = Preset(
    beta=0.7,
    filter_thresh=3.0,
    warmup=8,
    keyframe_thresh=1.0,
    frontend_thresh=12.0,
    frontend_window=25,
    frontend_radius=2,
    frontend_nms=2,
    backend_thresh=16.0,
    backend_radius=2,
    backend_nms=2,
    motion_damping=1.0,
    area=240 * 320,
    detail=2,
    max_edges=32,
    max_new_edges=8,
    backend_edges=14,
    coarse_alignment=(Pass("all", 2, 0.7, 3, stride=3), Pass("all", 4, 0.15, 4, stride=2)),
    search=(Pass("all", 0, 2.0), Pass("all", 0, 1.0), Pass("all", 0, 0.5), Pass("all", 4, 0.15, 4)),
    fine_alignment=(Pass("all", 4, 0.2, 3), Pass("all", 4, 0.15, 3)),
    keyframe=(Pass("near", 0, 0.5), Pass("new", 8, 0.15, 3, smoothness=0.2), *_ON_BARE),
    plain_keyframe=(Pass("near", 4, 0.3, 1, smoothness=0.2), Pass("new", 8, 0.15, smoothness=0.2)),
    backend=(
        (*_REACH, *_RESCUE, Pass("all", 8, 0.15, 4, stride=2, smoothness=0.1)),
        (Pass("new", 8, 0.15, stride=2, smoothness=0.1), *POLISH),
    ),
    fill=(Pass("all", 4, 0.2, 6, stride=2), *_RESCUE, Pass("all", 16, 0.1, 4, stride=2)),
)

FAST = replace(
    DEFAULT,
    area=192 * 256,
    filter_thresh=3.9,
    keyframe_thresh=0.8,
    frontend_thresh=10.0,
    backend_thresh=11.5,
    warmup=5,
    frontend_radius=1,
    backend_radius=1,
    detail=1,
    max_edges=18,
    max_new_edges=4,
    backend_edges=7,
    keyframe=(Pass("new", 4, 0.4, stride=2), Pass("adjacent", 0, 0.5), Pass("new", 8, 0.15)),
    plain_keyframe=(Pass("adjacent", 4, 0.4, 1), Pass("new", 8, 0.15)),
    backend=((Pass("new", 4, 0.4, stride=2), Pass("all", 8, 0.08, 6, smoothness=0.01, planar=True)),),
    fill=(Pass("all", 4, 0.3, stride=3), Pass("all", 8, 0.15, 3, stride=2)),
)

ACCURATE = replace(
    DEFAULT,
    area=320 * 432,
    filter_thresh=3.5,
    frontend_thresh=16.0,
    backend_thresh=20.0,
    max_edges=48,
    max_new_edges=10,
    backend_edges=18,
    keyframe=(
        Pass("near", 0, 0.7),
        Pass("near", 0, 0.4),
        Pass("new", 8, 0.2),
        Pass("recent", 8, 0.12),
        *_ON_BARE,
    ),
    plain_keyframe=(),
    backend=(*DEFAULT.backend, POLISH),
    fill=(*DEFAULT.fill[:-1], Pass("all", 16, 0.1, 4)),
)

_DISTANCES = ("filter_thresh", "keyframe_thresh", "frontend_thresh", "backend_thresh")
_PRESETS = {"fast": FAST, "default": DEFAULT, "accurate": ACCURATE}


def _without_refinement(schedule: Preset) -> Preset:
    return replace(
        schedule,
        coarse_alignment=(),
        fine_alignment=(),
        plain_keyframe=(),
        search=updates(1, robust=2.0) + updates(2, robust=0.5),
        keyframe=updates(2, "near", 0.5) + updates(2, "new", 0.25),
        backend=(updates(2, "new", 0.3), updates(2, "all", 0.15)),
        fill=updates(3, robust=0.2),
    )


def preset_for(config: Config, size: tuple[int, int] | None = None) -> Preset:
    """On a working `size` below the preset's, the same motion is fewer cells, so distances shrink too."""
    preset = _PRESETS[config.preset]
    preset = _without_refinement(preset) if config.refine is False else preset
    zoom = min(1.0, math.sqrt(math.prod(size) / preset.area)) if size else 1.0
    shrunk: dict[str, Any] = {name: round(zoom * getattr(preset, name), 1) for name in _DISTANCES}
    return with_flags(replace(preset, **shrunk), config)
