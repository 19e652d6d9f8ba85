"""Poses of the frames between keyframes, by motion-only adjustment against those on both sides."""

from collections.abc import Sequence

import torch
from torch import Tensor

from droid_slam.geometry import se3
from droid_slam.slam.graph.edge import Matcher
from droid_slam.slam.graph.frame import Frame
from droid_slam.slam.graph.keyframes import KeyframeMap
from droid_slam.slam.graph.localisation import poses_of
from droid_slam.slam.graph.trajectory import shares_between
from droid_slam.slam.tracking.presets import Preset
from droid_slam.slam.tracking.reference import solve_poses


class Filler:
    def __init__(self, keyframes: KeyframeMap, matcher: Matcher, preset: Preset) -> None:
        self._map, self._matcher, self._preset = keyframes, matcher, preset

    def place(
        self, references: list[int], frames: Sequence[Frame], guesses: Tensor | None
    ) -> tuple[Tensor, list[bool]]:
        keyframes, passes = self._map, self._preset.fill
        if guesses is None:
            ends = keyframes.poses[references]
            between = se3.interpolate(ends[0], ends[-1], shares_between(keyframes, references, frames))
            passes = self._preset.search + passes
            return poses_of(
                solve_poses(keyframes, self._matcher, passes, references, frames, between), between
            )
        if references[0] == keyframes.submaps[references[0]]:
            # These were tracked before any depth was known, so their guesses may be far off.
            passes = self._preset.search + passes
        graph = solve_poses(keyframes, self._matcher, passes, references, frames, guesses)
        poses, confirmed = poses_of(graph, guesses)
        # Odometry confirmed these frames already, so its pose stands where this attempt fails.
        is_confirmed = torch.tensor(confirmed, device=poses.device)[:, None]
        return poses.where(is_confirmed, guesses), [True] * len(frames)
