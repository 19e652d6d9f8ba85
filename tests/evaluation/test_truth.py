import benchmark_layouts as layouts
import numpy as np
import pytest

from droid_slam.errors import InputError
from droid_slam.evaluation.recordings import find_recordings
from droid_slam.evaluation.trajectory import read_trajectory
from droid_slam.evaluation.truth import read_truth


def truth_of(folder, given=None):
    (recording,) = find_recordings(folder)
    return read_truth(recording, given)


def assert_same_poses(actual, expected, tolerance=1e-6):
    np.testing.assert_allclose(layouts.matrices(actual), layouts.matrices(expected), atol=tolerance)


@pytest.mark.parametrize(
    ("write", "times"),
    [
        (layouts.write_tum, layouts.TIMES),
        (layouts.write_eth3d, layouts.TIMES),
        (layouts.write_euroc, layouts.TIMES),
        (layouts.write_kitti, 0.1 * np.arange(12)),
        (lambda root: layouts.write_kitti(root, cameras=(2, 3)), 0.1 * np.arange(12)),
        (layouts.write_tartanair, np.arange(12)),
    ],
    ids=["tum", "eth3d", "euroc", "kitti", "kitti in colour", "tartanair"],
)
def test_each_layout_gives_the_left_cameras_poses(tmp_path, write, times):
    truth = truth_of(write(tmp_path))
    assert_same_poses(truth.trajectory.poses, layouts.clip().poses)
    np.testing.assert_allclose(truth.trajectory.timestamps, times, rtol=0, atol=1e-5)
    assert truth.frames == pytest.approx(12, abs=1e-3)


def test_the_originals_euroc_files_by_name_or_by_folder(tmp_path):
    folder = layouts.write_euroc(tmp_path / "V1_01_easy")
    (folder / "mav0/state_groundtruth_estimate0/data.csv").write_text("not to be read")
    file = layouts.write_original_euroc_truth(tmp_path / "truth/V1_01_easy.txt")
    for given in (file, file.parent):
        assert_same_poses(truth_of(folder, given).trajectory.poses, layouts.clip().poses)


def test_part_of_a_sequence_finds_its_rows_by_file_name(tmp_path):
    folder = layouts.write_kitti(tmp_path)
    for number in (0, 1, 2, 7):
        (folder / f"image_0/{number:06}.png").unlink()
    truth, kept = truth_of(folder), [3, 4, 5, 6, 8, 9, 10, 11]
    assert_same_poses(truth.trajectory.poses, layouts.clip().poses[kept])
    assert truth.trajectory.timestamps == pytest.approx(0.1 * np.array(kept))
    assert truth.frames == 12


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (None, "no ground truth at .*pose_left.txt: pass --gt"),
        ("0 0 0 0 0 0 1\n" * 5, "has 5 poses, but .* has 12 images"),
        ("0 0 0 0 0 0 0\n" * 12, "not a unit quaternion"),
        ("0 0 0\n", "expected 7 numbers"),
    ],
)
def test_bad_truth_is_one_sentence(tmp_path, text, message):
    path = layouts.write_tartanair(tmp_path) / "pose_left.txt"
    path.unlink() if text is None else path.write_text(text)
    with pytest.raises(InputError, match=message):
        truth_of(tmp_path)


@pytest.mark.parametrize(
    ("folder", "name"),
    [
        ("rgbd_dataset_freiburg1_xyz", "rgbd_dataset_freiburg1_xyz"),
        ("MH_01_easy", "MH_01_easy"),
        ("MH_05_difficult", "MH_05_difficult"),
        ("kitti", "kitti_03"),
    ],
)
def test_real_recordings_agree_with_independently_converted_truth(shared_data, folder, name):
    truth, expected = truth_of(shared_data / folder).trajectory, np.loadtxt(shared_data / f"truth/{name}.txt")
    rows = np.searchsorted(truth.timestamps, expected[:, 0] - 1e-4)
    np.testing.assert_allclose(truth.timestamps[rows], expected[:, 0], rtol=0, atol=1e-4)
    assert_same_poses(truth.poses[rows], expected[:, 1:], tolerance=1e-5)


def test_a_header_gives_the_order_of_a_trajectorys_columns(tmp_path):
    (path := tmp_path / "poses.csv").write_text("timestamp,tx,ty,tz,qw,qx,qy,qz\n5,1,2,3,0.8,0.6,0,0\n")
    assert read_trajectory(path).poses.tolist() == [[1, 2, 3, 0.6, 0, 0, 0.8]]
