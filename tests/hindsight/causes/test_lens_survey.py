from dataclasses import replace

import numpy as np
import pytest
from footage import CX, CY, equidistant, through, wandering
from tracking import clip

from droid_slam import Camera, Config
from droid_slam.hindsight.attempt import Plan
from droid_slam.hindsight.causes.lens_survey import survey
from droid_slam.hindsight.clip import ClipInMemory
from droid_slam.inputs.frames import Frame
from droid_slam.slam.assumptions import Assumptions

POSES, LENS = wandering(30), equidistant(120)
UNKNOWN = Plan(camera=None, config=Config(), assumptions=Assumptions())


def surveyed(images, plan=UNKNOWN, mask=None):
    frames = [Frame(index, float(index), image, mask=mask) for index, image in enumerate(images)]
    return survey(plan, ClipInMemory(frames))


@pytest.fixture(scope="module")
def wide():
    return through(LENS, POSES)


def test_a_wide_lens_is_found_in_either_direction(wide):
    forwards, backwards = surveyed(wide).camera, surveyed(wide[::-1]).camera
    pixels = [(0, CY), (CX, 0), (40, 30)]
    np.testing.assert_allclose(forwards.unproject(pixels)[0], LENS.unproject(pixels)[0], atol=0.02)
    np.testing.assert_allclose(backwards.intrinsics, forwards.intrinsics, rtol=0.002)


def test_a_pinhole_is_found_to_be_one():
    sequence = clip(POSES)
    camera = surveyed(sequence.images).camera
    assert not camera.distortion
    np.testing.assert_allclose(camera.intrinsics, sequence.intrinsics, rtol=0.02)


def test_a_calibration_is_left_alone(wide):
    plan = replace(UNKNOWN, camera=Camera(100, 100, CX, CY))
    assert surveyed(wide, plan) is plan


def test_footage_that_tells_nothing_gives_no_lens(wide):
    noise = list(np.random.default_rng(0).integers(0, 256, (12, *wide[0].shape), np.uint8))
    for images in (wide[:1], wide[:4], wide[:1] * 12, [0 * wide[0]] * 12, noise):
        assert surveyed(images).camera is None
    assert surveyed(wide, mask=np.ones(wide[0].shape[:2], bool)).camera is None
