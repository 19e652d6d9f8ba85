"""What is fixed to the camera is found, and nothing else."""

from dataclasses import replace

import cv2
import numpy as np
import pytest
from tracking import assert_follows, clip, facing, sideways, track_twice

from droid_slam.rendering import open_ground, textures
from droid_slam.slam.motion.overlay import RunningOverlay, overlay_of

DASHBOARD = slice(90, None)


@pytest.fixture(scope="module")
def lap():
    return clip(sideways(30, length=2, turn=70))


@pytest.fixture(scope="module")
def overlaid(lap):
    images = lap.images.copy()
    images[:, DASHBOARD] = cv2.resize(
        textures.dead_leaves(np.random.default_rng(1)), (160, 30), interpolation=3
    )
    for count, image in enumerate(images):
        cv2.putText(image, f"CAM 1 {count:03d}", (4, 14), cv2.FONT_HERSHEY_SIMPLEX, 0.4, (255, 255, 255))
    return replace(lap, images=images)


def assert_found(overlay):
    assert overlay[DASHBOARD].mean() > 0.95
    assert overlay[6:14, 6:36].mean() > 0.8
    assert overlay[30:80].mean() < 0.02


def test_a_dashboard_and_a_caption_are_left_out(overlaid):
    result = track_twice(overlaid)
    assert_found(result.overlay)
    assert_follows(result, overlaid.poses, 0.02, 2.0)
    assert result.verdict == "good"


@pytest.mark.parametrize("in_background", [False, True])
def test_a_stream_learns_it_as_it_goes(overlaid, in_background):
    running, buffer = RunningOverlay(overlaid.images.shape[1:3]), overlaid.images[0].copy()
    for row, image in enumerate(overlaid.images):
        buffer[:] = image
        running.update(row, buffer, in_background)
        buffer[:] = 0
        running.wait()
    assert_found(running.mask)


def test_a_tripod_is_no_overlay_even_if_the_camera_moves_later(lap):
    still = lap.images[[0] * 24].copy()
    for count, image in enumerate(still):
        image[30:100, 5 * count : 5 * count + 40] = lap.images[count, 30:100, :40]
    assert not overlay_of(still).any()
    assert not overlay_of([*lap.images[[0] * 60], *lap.images[1:12]]).any()


def test_the_horizon_ahead_of_a_car_is_no_overlay():
    drive = clip(
        np.array([facing((0, 0, 0.8 * step), 0, 0.02) for step in range(24)]), open_ground(0, rich=True)
    )
    assert not overlay_of(drive.images).any()
