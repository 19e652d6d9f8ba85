"""A motorway, where the horizon and the cars that keep pace have most of the texture."""

import numpy as np
import pytest
from footage import zooming
from tracking import ate, clip, facing, sideways, track_twice

from droid_slam import Config
from droid_slam.hindsight.bursts import read_bursts
from droid_slam.hindsight.clip import ClipInMemory
from droid_slam.hindsight.review import track_with_hindsight
from droid_slam.hindsight.streaming import find_travel
from droid_slam.inputs.frames import Frame
from droid_slam.rendering import open_ground
from droid_slam.rendering.motorway import motorway

SIZE = (180, 320)


@pytest.fixture(scope="module")
def drive():
    return motorway(48, SIZE, seed=1)


def frames_of(images):
    return [Frame(row, float(row), image) for row, image in enumerate(images)]


def survey(images, focal):
    around = {middle: list(range(middle - 2, middle + 3)) for middle in range(2, len(images) - 2, 5)}
    return find_travel(read_bursts(ClipInMemory(frames_of(images)), around, None), focal)


@pytest.mark.parametrize("sign", [1, -1])
def test_the_direction_is_found_from_what_streams_by(drive, sign):
    travel = survey(drive.images[::sign], drive.intrinsics[0])
    np.testing.assert_allclose(travel.direction, (0, 0, sign), atol=0.05)


def test_a_walk_to_the_side_is_no_drive():
    sequence = clip(sideways(24, length=0.8, turn=0))
    assert survey(sequence.images, sequence.intrinsics[0]) is None


def test_a_zoom_is_no_drive():
    assert survey(zooming(np.geomspace(110, 170, 24), sideways(24, length=0.05, turn=1)), 110) is None


def test_hindsight_finds_the_travel_that_one_pass_misses(drive):
    assert ate(track_twice(drive, hindsight=False).poses, drive.poses) > 2
    result = track_twice(drive)
    assert "steady drive" in result.revisions[0]
    assert ate(result.poses, drive.poses) < 0.5
    assert {doubt.kind for doubt in result.doubts} <= {"texture"}


def test_the_cars_do_not_decide_the_focal_length(drive):
    result = track_with_hindsight(None, frames_of(drive.images), Config())
    assert ate(result.poses, drive.poses) < 0.5
    assert result.intrinsics[0] == pytest.approx(drive.intrinsics[0], rel=0.1)
    assert "lens" in {doubt.kind for doubt in result.doubts}


def test_a_path_that_stays_off_course_is_doubted(drive, monkeypatch):
    monkeypatch.setattr("droid_slam.hindsight.causes.travel._driving", lambda plan, _: plan)
    result = track_twice(drive)
    assert any("steady travel" in doubt.cause for doubt in result.doubts)


def test_a_drive_that_one_pass_gets_right_is_left_alone():
    poses = np.array([facing((0, 0, 0.3 * step), pitch=0.05) for step in range(24)])
    result = track_twice(clip(poses, open_ground(0, rich=True)))
    assert ate(result.poses, poses) < 0.05
    assert (result.verdict, result.revisions) == ("good", ())
