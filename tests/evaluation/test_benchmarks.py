import json
from pathlib import Path

import benchmark_layouts as layouts
import cv2
import numpy as np
import pytest

from droid_slam import Camera
from droid_slam.inputs.sequence import Frame, InputOptions


@pytest.fixture(autouse=True)
def importable_benchmarks(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "benchmarks")


def test_the_accuracy_table_resumes(tmp_path, monkeypatch, capsys):
    import accuracy

    layouts.write_kitti(tmp_path / "kitti")
    flags = [
        str(tmp_path),
        "--out",
        str(tmp_path / "out"),
        "--columns",
        "flow",
        "--max-frames",
        "5",
        "--keep",
    ]
    assert accuracy.main([*flags, "--rows", "kitti-stereo"]) == 0
    cell = json.loads((tmp_path / "out/kitti-stereo.flow.json").read_text())
    assert (cell["frames"], cell["ate"] < 0.03) == (5, True)
    assert (tmp_path / "out/kitti-stereo.flow/reconstruction.npz").is_file()
    capsys.readouterr()

    monkeypatch.setattr(accuracy, "measure", lambda *_, **__: pytest.fail("measured twice"))
    monkeypatch.setattr(accuracy, "build_digest", lambda _: "changed")
    assert accuracy.main([*flags, "--rows", "desk", "kitti-stereo"]) == 1
    _, _, absent, resumed, *notes = capsys.readouterr().out.splitlines()
    assert "failed" in absent
    assert f"{cell['ate']:.4f}" in resumed
    assert "other code or weights: 1" in notes[-1]


def test_a_hardship_is_marked_above_three_times_its_control():
    from hardships import Score, text_of

    control = Score(0.01, "good")
    assert text_of(Score(0.029, "good"), control) == "0.0290 good"
    assert text_of(Score(0.031, "doubtful"), control) == "0.0310 doubtful (3.1 times)"


def test_the_pasted_object_covers_a_third_and_has_one_disparity():
    import alterations

    blank = np.zeros((120, 200), np.uint8)
    frames = [Frame(index, index, blank, right=blank, depth=blank.astype(np.float32)) for index in range(4)]
    _, (before, _, during, _) = alterations.crossed(None, frames, start=0.25, end=0.75)
    assert not before.image.any()
    assert (during.depth > 0).mean() == pytest.approx(1 / 3, abs=0.02)
    assert np.array_equal(during.right, np.roll(during.image, -8, axis=1))
    assert not blank.any()


@pytest.mark.parametrize("distortion", [(), (0.2, -0.1, 0.01, 0.02), (0.26, -0.95, -0.005, 0.003, 1.16)])
def test_colmap_gets_the_same_lens(distortion):
    pycolmap = pytest.importorskip("pycolmap")
    import colmap

    model, parameters = colmap.colmap_camera(Camera(500, 510, 320, 250, distortion))
    point, matrix = np.array([[0.4, -0.3, 1.0]]), np.array([[500.0, 0, 320], [0, 510, 250], [0, 0, 1]])
    expected, _ = cv2.projectPoints(point, np.zeros(3), np.zeros(3), matrix, np.array(distortion))
    theirs = pycolmap.Camera(model=model, width=640, height=480, params=parameters).img_from_cam(point)
    assert theirs.ravel() - 0.5 == pytest.approx(expected.ravel())


def test_colmap_gets_the_same_frames(tmp_path):
    import colmap

    folder, job = layouts.write_eth3d(tmp_path / "clip"), tmp_path / "job"
    assert colmap.prepare_job(folder, InputOptions(mode="mono", stride=3, max_frames=3), job) == 3
    timestamps = json.loads((job / "job.json").read_text())["timestamps"]
    for image, row in zip(sorted(job.glob("images/*")), (0, 3, 6), strict=True):
        assert timestamps[image.name] == pytest.approx(layouts.TIMES[row], rel=0, abs=1e-5)
        assert (cv2.imread(str(image))[..., ::-1] == layouts.clip().images[row]).all()


def test_the_comparison_of_widths_trains_each_network_once(tmp_path, monkeypatch, capsys):
    import matching
    import widths

    from droid_slam.training import rendered_clips, shot_cache

    monkeypatch.setenv("DROID_SLAM_CACHE", str(tmp_path))
    for module in (rendered_clips, shot_cache):
        monkeypatch.setattr(module, "SHOTS_PER_SCENE", 1)
    monkeypatch.setattr(matching, "VALIDATION_SCENES", range(1))
    monkeypatch.setattr(widths, "TIMINGS", 1)
    flags = ["--widths", "bundled", "narrow-operator", "--steps=1", "--shots=1", f"--out={tmp_path}"]

    def printed():
        assert widths.main(flags) == 0
        rows = [line.split("|") for line in capsys.readouterr().out.splitlines()[2:4]]
        return [(row[3].strip(), float(row[5])) for row in rows]

    first = printed()
    assert [parameters for parameters, _ in first] == ["366,069", "247,813"]
    monkeypatch.setattr(widths, "Trainer", lambda *_: pytest.fail("trained twice"))
    assert printed() == first


def test_two_ways_are_compared_apart_from_their_worlds():
    from both_ways import differences

    path = np.c_[np.random.default_rng(0).normal(size=(9, 3)), np.zeros((9, 3)), np.ones(9)]
    other = path * (3, 3, 3, 1, 1, 1, 1) + (1, 2, 3, 0, 0, 0, 0)
    assert differences(path, other) == ["0.0%", "0.00°"]
    other[4, 3:] = 0, np.sin(np.radians(3)), 0, np.cos(np.radians(3))
    assert differences(path, other)[1] == "2.00°"
    assert differences(path, other * (0, 0, 0, 1, 1, 1, 1))[0] == "100%"
