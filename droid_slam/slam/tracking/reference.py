"""A keyframe as new frames are tracked against it."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from droid_slam.geometry.motion import Motion
from droid_slam.slam.graph.adjustment import Objective
from droid_slam.slam.graph.edge import Matcher
from droid_slam.slam.graph.frame import Frame
from droid_slam.slam.graph.frame_graph import FrameGraph
from droid_slam.slam.graph.keyframes import KeyframeMap
from droid_slam.slam.graph.localisation import is_found, localise, mean_flow
from droid_slam.slam.graph.relative_pose import RelativePose
from droid_slam.slam.graph.schedule import Passes

_SURE_AGREEMENT = 0.55  # above this, the coarse alignment is enough
_WEAK_AGREEMENT = 0.45  # below this, the keyframe no longer serves
_FRESH_AGREEMENT = 0.85
_WEAK_MOTION_SHARE = 0.4  # of `filter_thresh`, which suffices when the keyframe matches poorly
_OBJECTIVE = Objective(pose_damping=(2e-3, 1e-6))  # light, or a sideways step stays confused with a turn
_KNOWN_DEPTH_SHARE, _UNKNOWN_DEPTH_TRUST = 0.3, 0.05
_NO_INFORMATION = 1e-20
_PARALLAX_SHARE = 0.6


class TrackingResult(NamedTuple):
    pose: Motion  # world-to-camera
    motion: float  # mean flow from the keyframe, in cells
    agreement: float
    found: bool

    @property
    def is_sure(self) -> bool:
        return self.found and self.agreement >= _SURE_AGREEMENT

    @property
    def is_weak(self) -> bool:
        return self.agreement < _WEAK_AGREEMENT

    def needs_keyframe(self, filter_thresh: float) -> bool:
        """The fewer patches are still found, the less motion it takes.

        On a motorway most of the image hardly moves, while the trees and posts that show the travel are lost.
        """
        share = np.interp(self.agreement, (_WEAK_AGREEMENT, _FRESH_AGREEMENT), (_WEAK_MOTION_SHARE, 1))
        return bool(self.motion > share * filter_thresh)


def _known_part(keyframes: KeyframeMap, indices: Sequence[int]) -> KeyframeMap:
    """A copy that distrusts the cells whose depth no match has confirmed: they may be wrong, or moving."""
    copy = keyframes.subset(indices)
    typical = copy.information.mean((1, 2), keepdim=True) + _NO_INFORMATION
    known = (copy.information / (_KNOWN_DEPTH_SHARE * typical)).clamp(_UNKNOWN_DEPTH_TRUST, 1)
    copy.trust.mul_(known / known.amax((1, 2), keepdim=True))
    return copy


def solve_poses(
    keyframes: KeyframeMap,
    matcher: Matcher,
    passes: Passes,
    references: Sequence[int],
    frames: Sequence[Frame],
    guesses: Tensor,
) -> FrameGraph:
    """Motion-only adjustment of `frames`, from (F, 7) world-to-camera guesses, against some keyframes.

    The graph's own map holds the references, then the frames.
    """
    return localise(_known_part(keyframes, references), frames, guesses, matcher, passes, _OBJECTIVE)


class Reference:
    """A copy of the newest keyframe. Nothing changes it, so several threads may track against it."""

    def __init__(self, keyframes: KeyframeMap) -> None:
        self._state = self._state_of(keyframes)
        self._map = _known_part(keyframes, [len(keyframes) - 1])
        self.frame, self.pose = keyframes.frames[-1], Motion(*keyframes.poses[-1].tolist())
        self.typical_disparity = float(keyframes.typical_disparity(-1))
        self.units_per_metre = keyframes.units_per_metre
        self._focal, self._trust = float(keyframes.intrinsics[0]), keyframes.trust[-1].clone()

    @staticmethod
    def _state_of(keyframes: KeyframeMap) -> tuple[object, ...]:
        """Whatever changes a keyframe's depths changes one of these."""
        pose = keyframes.poses[-1].tolist()
        return keyframes.frames[-1], len(keyframes), pose, keyframes.units_per_metre, keyframes.readout

    def is_newest_of(self, keyframes: KeyframeMap) -> bool:
        return self._state == self._state_of(keyframes)

    def relative(self, pose: Motion) -> RelativePose:
        """Of a world-to-camera pose."""
        return RelativePose(self.frame.row, pose.since(self.pose).scaled(self.typical_disparity))

    def absolute(self, motion: Sequence[float]) -> Motion:
        """World-to-camera, from a `RelativePose.motion`."""
        return Motion(*motion).scaled(1 / self.typical_disparity).after(self.pose)

    def look(
        self, matcher: Matcher, passes: Passes, frame: Frame, guess: Motion, with_motion: bool = True
    ) -> TrackingResult:
        """Find a frame, starting from a world-to-camera guess."""
        guesses = torch.tensor([guess], dtype=torch.float32, device=self._map.device)
        graph = localise(self._map.subset([0]), [frame], guesses, matcher, passes, _OBJECTIVE)
        (edge,), pose = graph.edges, Motion(*graph.map.poses[1].tolist())
        if not pose.is_finite:
            return TrackingResult(guess, 0.0, 0.0, False)
        # A camera that circles what it looks at has little flow, and still needs keyframes.
        parallax = pose.since(self.pose).distance * self._focal * self.typical_disparity
        motion = max(mean_flow(graph, self._trust), _PARALLAX_SHARE * parallax) if with_motion else math.nan
        return TrackingResult(pose, motion, edge.agreement, is_found(edge))
