import json
import os
import signal
import threading
import time

import cv2
import numpy as np
import pytest
from input_files import LINE, serving, write, write_frames, write_video

from droid_slam.cli import main
from droid_slam.errors import DroidSlamError
from droid_slam.inputs.calibration import read_calibration
from droid_slam.outputs.results import load_result
from droid_slam.rendering import loop
from droid_slam.rendering.cameras import rotation_of
from droid_slam.rendering.sequences import film
from droid_slam.rendering.worlds import room
from droid_slam.tracker import Tracker

FRAMES, SIZE, BASELINE = 8, (96, 128), 0.2
STEP = np.array([0.05, 0.0, 0.02])


@pytest.fixture(scope="module")
def clip(tmp_path_factory):
    """A camera that slides by STEP in its own axes each frame, as folders, a calibration and a video."""
    folder, start = tmp_path_factory.mktemp("clip é"), loop(1, SIZE)
    poses = np.tile(start.poses[0], (FRAMES, 1))
    poses[:, :3] += np.arange(FRAMES)[:, None] * (rotation_of(poses[0]) @ STEP)
    scene = film(room(0, rich=True), poses, start.intrinsics, SIZE, BASELINE)
    depths = (scene.depths * 5000).astype(np.uint16)
    for name, pictures in (("left", scene.images), ("right", scene.right_images), ("depth", depths)):
        for index, picture in enumerate(pictures):
            write(folder / name / f"{index}.png", picture)
    write(folder / "calib.txt", " ".join(map(str, scene.intrinsics)))
    write_video(folder / "clip.mkv", list(scene.images))
    return folder


@pytest.fixture
def run(tmp_path, clip, monkeypatch):
    """Runs in the clip's folder, with the matcher that needs no weights; the results go to `tmp_path`."""
    monkeypatch.chdir(clip)
    return lambda line: main(["run", "--out", str(tmp_path), "--matcher", "flow", *line.split()])


def results(folder):
    return np.loadtxt(folder / "trajectory.txt", ndmin=2), json.loads((folder / "report.json").read_text())


def at_frame(monkeypatch, number, action):
    """Do something just before the tracker gets its frame `number`."""
    track, calls = Tracker.add, []

    def intercepted(*args, **kwargs):
        calls.append(None)
        if len(calls) == number + 1:
            action()
        return track(*args, **kwargs)

    monkeypatch.setattr(Tracker, "add", intercepted)


@pytest.mark.parametrize(
    ("flags", "mode"),
    [
        (f"--right right --baseline {BASELINE}", "stereo"),
        ("--depth depth --depth-scale 5000 --asynchronous", "rgbd"),
    ],
)
def test_stereo_and_depth_give_the_path_in_metres(run, tmp_path, capsys, flags, mode):
    assert run(f"left --calib calib.txt --stride 2 --export kitti --preset fast {flags}") == 0
    trajectory, report = results(tmp_path)
    assert trajectory[:, 0].tolist() == [0, 2, 4, 6]
    np.testing.assert_allclose(trajectory[:, 1:4], trajectory[:, :1] * STEP, atol=0.03)
    assert report["finished"] and report["input"]["mode"] == mode
    assert (report["config"]["matcher"], report["config"]["preset"]) == ("flow", "fast")
    assert report["config"]["asynchronous"] == (mode == "rgbd")
    assert report["intrinsics"] == list(read_calibration("calib.txt").camera.intrinsics)
    assert (tmp_path / "points.ply").is_file() and list(tmp_path.glob("*kitti*"))
    assert not (tmp_path / "calibration_estimate.txt").exists()
    assert "Tracked 4 of 4 frames" in capsys.readouterr().out


def test_a_video_needs_nothing_else_and_yields_a_calibration(clip, tmp_path):
    assert main(["run", str(clip / "clip.mkv"), "--out", str(tmp_path), "--stride", "2"]) == 0
    trajectory, report = results(tmp_path)
    assert trajectory[:, 0] == pytest.approx([0, 0.08, 0.16, 0.24])
    estimate = read_calibration(tmp_path / "calibration_estimate.txt").camera
    assert list(estimate.intrinsics) == report["intrinsics"] and report["config"]["solve_focal"]


def test_skipped_frames_and_a_short_clip_are_in_the_report(run, clip, tmp_path, capsys):
    write(tmp_path / "in/0.png", (clip / "left/0.png").read_bytes())
    write(tmp_path / "in/1.png", b"")
    assert run(f"{tmp_path / 'in'} --calib calib.txt") == 0
    trajectory, report = results(tmp_path)
    assert len(trajectory) == report["counts"]["skipped"] == 1
    skipped, short = report["warnings"]
    assert "1.png" in skipped and "single frame" in short
    assert capsys.readouterr().err.count("warning: ") == 2


def test_a_mask_keeps_its_pixels_out_of_the_map(run, tmp_path):
    bonnet = np.zeros(SIZE, np.uint8)
    bonnet[64:] = 255
    write(tmp_path / "masks/bonnet.png", bonnet)
    flags = f"--depth depth --depth-scale 5000 --max-frames 2 --masks {tmp_path / 'masks'}"
    assert run(f"left --calib calib.txt {flags}") == 0
    disparities = load_result(tmp_path).keyframes.disparities
    assert disparities[:, :56].all() and not disparities[:, 66:].any()


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("absent", "does not exist"),
        ("{tmp}/empty", "holds no images"),
        ("left --calib {tmp}/three.txt", "has 3 numbers"),
        ("left --calib absent.txt", "absent.txt cannot be read"),
        ("left --calib calib.txt --right {tmp}/few --baseline 1", "no times or numbers"),
        ("left --mode rgbd", "pass --depth"),
        ("left --stride 0", "--stride must be above zero"),
        ("left --start 99", "no readable frame from frame 99"),
        ("left --warmup 1", "warmup must be at least 2"),
        ("left --out calib.txt/out", "cannot be written"),
        ("left --matcher learned --weights absent.pth", "does not exist"),
        ("left --matcher learned --weights calib.txt", "not a readable weights file"),
        ("left --device abacus", "abacus"),
    ],
)
def test_bad_input_gets_one_sentence(run, tmp_path, capsys, line, cause):
    (tmp_path / "empty").mkdir()
    write(tmp_path / "three.txt", LINE.rsplit(" ", 1)[0])
    write_frames(tmp_path / "few", ["a.png", "b.png"])
    assert run(line.format(tmp=tmp_path)) == 1
    last = capsys.readouterr().err.splitlines()[-1]
    assert last.startswith("error: ") and cause in last
    assert not (tmp_path / "trajectory.txt").exists()


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_keeps_the_trajectory_so_far(run, tmp_path, monkeypatch, number):
    at_frame(monkeypatch, 3, lambda: os.kill(os.getpid(), number))
    assert run("left --calib calib.txt") == 128 + number
    trajectory, report = results(tmp_path)
    assert trajectory[:, 0].tolist() == [0, 1, 2, 3] and not report["finished"]
    assert "read-ahead" not in [thread.name for thread in threading.enumerate()]


def test_a_second_run_replaces_the_first_unless_it_is_refused(run, tmp_path, monkeypatch, capsys):
    assert run("left --max-frames 2 --export kitti --preset fast") == 0
    first = {path: path.read_bytes() for path in tmp_path.iterdir()}
    assert run("left --device abacus") == 1 and "those of an earlier run" in capsys.readouterr().err
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == first
    at_frame(monkeypatch, 0, lambda: os.kill(os.getpid(), signal.SIGINT))
    assert run("left --calib calib.txt --export kitti") == 128 + signal.SIGINT
    gone = {path.name for path in first if not path.exists()}
    assert gone == {"trajectory_kitti.txt", "calibration_estimate.txt"}


def test_a_failing_backend_keeps_the_trajectory(run, tmp_path, monkeypatch):
    def fail(*_):
        raise DroidSlamError("Memory ran out.")

    monkeypatch.setattr(Tracker, "finish", fail)
    assert run("left --calib calib.txt --max-frames 3") == 1
    trajectory, report = results(tmp_path)
    assert len(trajectory) == 3 and not report["finished"]


def test_ctrl_c_ends_a_stream_and_finishes_the_map(run, clip, tmp_path, monkeypatch):
    handler = signal.getsignal(signal.SIGINT)
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    at_frame(monkeypatch, 1, lambda: os.kill(os.getpid(), signal.SIGINT))
    with serving(clip) as (address, _):
        assert run(f"{address}/clip.mkv --calib calib.txt") == 0
    trajectory, report = results(tmp_path)
    assert len(trajectory) == 2 and report["finished"]
    assert signal.getsignal(signal.SIGINT) is handler


@pytest.mark.parametrize(("flags", "rows"), [("", [0, *range(16, 20)]), ("--keep-frames", range(20))])
def test_a_camera_that_outruns_the_tracker_loses_its_oldest_frames(
    run, clip, tmp_path, monkeypatch, capsys, flags, rows
):
    picture, read = cv2.imread(str(clip / "left/0.png")), []
    busy, ended = threading.Event(), threading.Event()

    class Capture:
        def __init__(self, _):
            self.isOpened = self.set = lambda *_: True
            self.release = ended.set

        def read(self):
            if len(read) == 3:
                assert busy.wait(60)
            read.append(time.perf_counter())
            return len(read) <= 20, picture

    def stall():
        busy.set()
        assert ended.wait(0.2 if flags else 60) != bool(flags)

    monkeypatch.setattr(cv2, "VideoCapture", Capture)
    at_frame(monkeypatch, 0, stall)
    assert run(f"0 --calib calib.txt {flags}") == 0
    trajectory, report = results(tmp_path)
    assert (np.searchsorted(np.subtract(read, read[0]), trajectory[:, 0] + 1e-3) > rows).all()
    assert (len(trajectory), report["counts"]["dropped"]) == (len(rows), 20 - len(rows))
    assert ("15 frames were dropped" in capsys.readouterr().out) == (not flags)
