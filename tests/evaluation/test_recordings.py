import pytest

from droid_slam.errors import InputError
from droid_slam.evaluation.recordings import find_recordings
from droid_slam.evaluation.selection import named, validation_split


def make(root, *paths):
    for path in paths:
        (root / path).mkdir(parents=True)
    return root


def names(recordings):
    return [recording.name for recording in recordings]


def test_every_benchmark_is_found_in_one_tree(tmp_path):
    make(
        tmp_path, "a/rgb.txt", "b/rgb.txt", "b/calibration.txt", "c/MH_01/mav0/cam0", "d/sequences/00/image_0"
    )
    make(tmp_path, "e/ocean/ocean/Easy/P001/image_left", "f/MH003", "notes", ".hidden/rgb.txt")
    (tmp_path / "notes/back").symlink_to(tmp_path)
    assert [(found.benchmark, found.name) for found in find_recordings(tmp_path)] == [
        ("tum", "a"),
        ("eth3d", "b"),
        ("euroc", "MH_01"),
        ("kitti", "00"),
        ("tartanair", "ocean_Easy_P001"),
        ("tartanair", "MH003"),
    ]
    assert names(find_recordings(tmp_path, "euroc")) == names(find_recordings(tmp_path / "c/MH_01/mav0"))


def test_namesakes_get_different_names(tmp_path):
    make(tmp_path, "old/desk/rgb.txt", "new/desk/rgb.txt")
    assert names(find_recordings(tmp_path)) == ["new_desk", "old_desk"]


def test_nothing_to_evaluate(tmp_path):
    with pytest.raises(InputError, match="does not exist"):
        find_recordings(tmp_path / "absent")
    with pytest.raises(InputError, match="no sequence laid out like euroc"):
        find_recordings(make(tmp_path, "a/rgb.txt"), "euroc")


def test_choosing_by_name(tmp_path):
    found = find_recordings(make(tmp_path, "ME000", "ME001"))
    assert names(named(found, ["ME001"])) == ["ME001"]
    with pytest.raises(InputError, match="MH009"):
        named(found, ["ME001", "MH009"])


def test_the_validation_split(tmp_path, caplog):
    folders = ("abandonedfactory/abandonedfactory/Hard/P011", "ocean/Easy/P013", "ocean/Easy/P000")
    found = find_recordings(make(tmp_path, *(f"{folder}/image_left" for folder in folders)))
    assert names(validation_split(found, None)) == ["abandonedfactory_Hard_P011", "ocean_Easy_P013"]
    assert "2 of the 32" in caplog.text
    assert names(validation_split(found, 1)) == ["abandonedfactory_Hard_P011"]
    for number, message in ((0, "abandonedfactory_Easy_P011"), (32, "at most 31")):
        with pytest.raises(InputError, match=message):
            validation_split(found, number)
    assert names(validation_split(found[1:2], None)) == ["ocean_Easy_P000"]
    assert "all that were found" in caplog.text
