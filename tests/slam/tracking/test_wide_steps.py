"""Frames that share little with the last keyframe."""

import numpy as np
import pytest
import torch
from tracking import clip, facing

from droid_slam.geometry import se3
from droid_slam.geometry.projection import CELL
from droid_slam.slam.graph.frame import Frame
from droid_slam.slam.graph.keyframes import KeyframeMap
from droid_slam.slam.graph.relative_pose import RelativePose, resolve
from droid_slam.slam.matching.flow import FlowMatcher
from droid_slam.slam.tracking.odometry import Odometry, find_later
from droid_slam.slam.tracking.presets import DEFAULT


@pytest.fixture(scope="module")
def views():
    """Frames and true world-to-camera poses, and a function that makes keyframes of some of them."""
    poses = [facing((0, 0, 0), 0), facing((0.4, 0, 0.2), 38), facing((0.3, 0, 0), 180)]
    sequence = clip(poses, size=(240, 320))
    images = [sequence.images[0], sequence.images[1] // 2, sequence.images[2]]
    frames = [Frame.of(row, row, image, 1, None, torch.device("cpu")) for row, image in enumerate(images)]
    truth = se3.inverse(torch.tensor(sequence.poses).float())

    def keyframes_of(*rows):
        keyframes = KeyframeMap(torch.tensor(sequence.intrinsics).float() / CELL, (30, 40))
        for row in rows:
            depth = np.ascontiguousarray(sequence.depths[row, ::CELL, ::CELL])
            keyframes.append(frames[row], truth[row], 1 / torch.from_numpy(depth))
        return keyframes

    return frames, truth, keyframes_of


def test_a_turn_of_half_the_view_into_the_dark_is_found(views):
    frames, truth, keyframes_of = views
    odometry = Odometry(keyframes_of(0), FlowMatcher(), DEFAULT)
    odometry.remember(frames[0], RelativePose.at(0))
    tracked = odometry.find(frames[1])
    assert tracked.found
    assert se3.log(se3.relative(torch.tensor(tracked.pose), truth[1])).norm() < 0.03


def test_a_missed_frame_is_found_from_a_later_keyframe_that_shows_the_same(views):
    frames, truth, keyframes_of = views
    assert find_later(keyframes_of(2), FlowMatcher(), DEFAULT, frames[0]) is None
    keyframes = keyframes_of(1, 2)
    where = find_later(keyframes, FlowMatcher(), DEFAULT, frames[0])
    assert se3.log(se3.relative(resolve(keyframes, [where])[0], truth[0])).norm() < 0.03
