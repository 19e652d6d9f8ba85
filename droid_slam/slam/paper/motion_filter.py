"""Admits a frame only if it has moved far enough from the last keyframe."""

from typing import NamedTuple

from torch import Tensor

from droid_slam.slam.graph.edge import Matcher
from droid_slam.slam.graph.frame import Frame
from droid_slam.slam.graph.keyframes import KeyframeMap
from droid_slam.slam.graph.localisation import localise, mean_flow, poses_of
from droid_slam.slam.graph.schedule import updates
from droid_slam.slam.paper.schedule import LOCAL


class Motion(NamedTuple):
    flow: float  # mean, in cells
    pose: Tensor  # (7,) world-to-camera; rough, for a caller who wants a pose at once


def measure_motion(keyframes: KeyframeMap, matcher: Matcher, frame: Frame) -> Motion:
    """By one update from the last keyframe, starting at zero flow."""
    standing_still = keyframes.poses[-1:]
    last = keyframes.subset([len(keyframes) - 1])
    graph = localise(last, [frame], standing_still, matcher, updates(1), LOCAL, verified=False)
    return Motion(mean_flow(graph), poses_of(graph, standing_still)[0][0])
