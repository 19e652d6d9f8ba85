from types import SimpleNamespace

import numpy as np
import pytest

from droid_slam.geometry.zoom import Zoom
from droid_slam.slam.calibration.pacing import paced

TIMES, KEYFRAMES, NEARNESS = np.arange(41.0), np.arange(0, 41, 8), 0.5


def run_that_saw(growth):
    """It took all of the image's growth for forward motion."""
    poses = np.zeros((len(TIMES), 7))
    poses[:, 2], poses[:, 6] = growth / NEARNESS, 1
    keyframes = SimpleNamespace(frames=KEYFRAMES, disparities=np.full((len(KEYFRAMES), 2, 2), NEARNESS))
    return SimpleNamespace(timestamps=TIMES, poses=poses, keyframes=keyframes)


@pytest.mark.parametrize("sway", [0.0, 0.1])
def test_a_zoom_that_begins_and_ends_between_keyframes_is_told_from_travel(sway):
    zooms = np.interp(TIMES, (12, 27), (0, 0.4))
    result = run_that_saw(zooms + sway * np.sin(TIMES / 6))
    found = paced(Zoom(TIMES[KEYFRAMES], np.exp(zooms[KEYFRAMES])), result, None)
    np.testing.assert_allclose(np.log(found.at(TIMES)), zooms, atol=0.003)
