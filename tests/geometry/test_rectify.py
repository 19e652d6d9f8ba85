import numpy as np
import pytest

from droid_slam import Camera
from droid_slam.geometry.rectify import rectify


@pytest.mark.parametrize("size", [(400, 536), (320, 424), (240, 320), (192, 256), (136, 184), (56, 72)])
def test_every_shrink_keeps_pixels_in_place_and_averages_fine_stripes_away(size):
    rectification = rectify(Camera(500, 510, 322, 236), (480, 640), size, detail=1)
    fx, fy, cx, cy = rectification.intrinsics
    y, x = np.indices((480, 640), np.float32)
    picture = rectification.left.picture(np.dstack([(x - 322) / 500, (y - 236) / 510, x % 2]))[2:-2, 2:-2]
    y, x = np.indices(size)[:, 2:-2, 2:-2]
    assert np.abs(picture[..., 0] * fx + cx - x).max() < 0.1
    assert np.abs(picture[..., 1] * fy + cy - y).max() < 0.1
    if size[0] <= 240:
        assert np.ptp(picture[..., 2]) < 0.2
