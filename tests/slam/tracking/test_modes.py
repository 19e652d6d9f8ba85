"""Each sensor and each matcher, end to end."""

from dataclasses import replace

import cv2
import numpy as np
import pytest
import torch
from tracking import SIZE, assert_follows, ate, clip, feed, position_errors, sideways, track

from droid_slam import Camera, StereoRig, Tracker
from droid_slam.geometry import se3

BASELINE = 0.15


@pytest.fixture(scope="module")
def stereo():
    return clip(sideways(24), baseline=BASELINE)


@pytest.fixture(scope="module")
def mono(stereo):
    return replace(stereo, right_images=None)


@pytest.fixture(scope="module")
def default_result(mono):
    return track(mono)


def test_monocular(default_result, mono):
    assert_follows(default_result, mono.poses, 0.005, 0.3)
    assert not default_result.metric
    assert not default_result.warnings
    np.testing.assert_allclose(default_result.poses[0], [0, 0, 0, 0, 0, 0, 1], atol=1e-6)


def test_filled_frames_are_as_good_as_keyframes(default_result, mono):
    errors = position_errors(default_result.poses, mono.poses)
    filled = np.delete(errors, default_result.keyframes.frames)
    assert len(filled) > len(errors) / 2
    assert np.sqrt(np.mean(filled**2)) < 0.004


def test_two_runs_give_the_same_bits(default_result, mono):
    np.testing.assert_array_equal(track(mono).poses, default_result.poses)


@pytest.mark.parametrize(
    ("settings", "metres"),
    [
        ({"matcher": "flow"}, 0.005),
        ({"matcher": "flow", "refine": False}, 0.03),
        ({"refine": False}, 0.03),
        ({"preset": "fast"}, 0.01),
        ({"preset": "accurate"}, 0.005),
    ],
)
def test_other_settings(mono, settings, metres):
    degrees = 1.0 if settings.get("refine", True) else 3.5  # unrefined matches are a pixel off, at f = 114
    assert_follows(track(mono, **settings), mono.poses, metres, degrees)


def test_stereo_is_in_metres(stereo):
    result = track(stereo, baseline=BASELINE)
    assert result.metric
    assert_follows(result, stereo.poses, 0.01, metric=True)
    truth = 1 / stereo.depths[result.keyframes.frames]
    assert np.median(np.abs(result.keyframes.disparities / truth - 1)) < 0.05


def test_depth_in_any_unit_gives_the_same_path(mono):
    result = track(mono, depth_scale=1)
    assert_follows(result, mono.poses, 0.005, metric=True)
    for factor in (0.2, 50):
        poses = track(mono, depth_scale=factor).poses
        np.testing.assert_allclose(poses[:, :3] / factor, result.poses[:, :3], atol=2e-3)


def test_holes_in_the_depth_are_missing_values(mono):
    depths = mono.depths.copy()
    depths[:, :30], depths[:, 30:50], depths[:, 50:70], depths[5:9] = 0, np.nan, np.inf, 0
    assert_follows(track(replace(mono, depths=depths), depth_scale=1), mono.poses, 0.01, metric=True)


def test_depth_that_begins_late_still_gives_the_scale(mono):
    depths = mono.depths.copy()
    depths[:14] = 0
    poses = track(replace(mono, depths=depths), depth_scale=50).poses
    assert ate(poses / 50, mono.poses, metric=True) < 0.02


def through(camera, wide):
    """What `camera` shows of a wider, ideal clip."""
    matrix = np.array([[camera.fx, 0, camera.cx], [0, camera.fy, camera.cy], [0, 0, 1]])
    pixels = np.indices(SIZE, float)[::-1].reshape(2, -1, 1).transpose(1, 2, 0).copy()
    module = cv2.fisheye if camera.model == "fisheye" else cv2
    ideal = module.undistortPoints(pixels, matrix.astype(float), np.array(camera.distortion)).reshape(
        *SIZE, 2
    )
    where = (ideal * wide.intrinsics[:2] + wide.intrinsics[2:]).astype(np.float32)
    return np.stack([cv2.remap(image, where, None, cv2.INTER_LINEAR) for image in wide.images])


def test_an_unrectified_rig_gives_the_left_camera_as_mounted():
    left = Camera(120, 118, 77, 62, (0.15, 0.02, 0.001, -0.002))
    right = Camera(125, 125, 82, 58, (0.02, 0.01, 0, 0), "fisheye")
    mount = se3.exp(torch.tensor([0.15, 0.02, 0.02, 0.03, -0.04, 0.05], dtype=torch.float64))
    poses = sideways(16)
    paths = poses, se3.compose(torch.tensor(poses), mount).numpy()
    views = [
        through(c, clip(path, view=90, size=(200, 260))) for c, path in zip((left, right), paths, strict=True)
    ]
    tracker = Tracker(StereoRig(left, right, tuple(mount.tolist())))
    for index, (image, other) in enumerate(zip(*views, strict=True)):
        tracker.track(index, image, right=other)
    result = tracker.finish()
    # No alignment at all: the world is the first left camera.
    truth = se3.compose(se3.inverse(torch.tensor(poses[0])), torch.tensor(poses)).numpy()
    assert np.abs(result.poses[:, :3] - truth[:, :3]).max() < 0.04
    assert_follows(result, poses, 0.015, 0.5, metric=True)
    assert (result.keyframes.disparities[:, 0, 0] == 0).all(), "the empty corner is no image"


def test_a_masked_bonnet_is_ignored(mono):
    images, masks = mono.images.copy(), np.zeros(mono.depths.shape, bool)
    images[:, 55:], masks[:, 55:] = images[0, 55:], True
    result = track(replace(mono, images=images), masks=masks)
    assert_follows(result, mono.poses, 0.02, 1.5)  # Over half of the image is gone.
    assert not result.keyframes.disparities[:, 56:].any()


def test_live_poses_and_snapshots(mono):
    tracker = Tracker(Camera(*mono.intrinsics))
    live = feed(tracker, mono)
    assert live[0] is None
    assert ate(np.array(live[12:]), mono.poses[12:]) < 0.03
    assert ate(tracker.snapshot().poses[12:], mono.poses[12:]) < 0.03


def test_a_stereo_frame_without_its_right_image_is_tracked_from_the_left():
    sequence = clip(sideways(18), baseline=0.2)
    tracker = Tracker(StereoRig.rectified(Camera(*sequence.intrinsics), 0.2))
    for index, (left, right) in enumerate(zip(sequence.images, sequence.right_images, strict=True)):
        tracker.add(index, left, right=None if index in (0, 8, 9, 10) else right)
    assert_follows(tracker.finish(), sequence.poses, 0.02, metric=True)
