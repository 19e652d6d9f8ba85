"""A camera that does not wait. The clock is simulated, and the system's thread is held up on purpose."""

import threading
from types import SimpleNamespace

import numpy as np
import pytest
from tracking import clip, feed, sideways

from droid_slam import Camera, Config, Tracker
from droid_slam.slam.tracking import worker
from droid_slam.slam.tracking.system import DefaultSystem

INTERVAL = 1 / 15


@pytest.fixture(scope="module")
def walk():
    return clip(sideways(40))


@pytest.fixture
def camera(walk, monkeypatch):
    """`send` gives a frame at its time. The system works only while `free` is set."""
    clock, free, track = SimpleNamespace(now=0.0), threading.Event(), DefaultSystem.track
    monkeypatch.setattr(worker, "time", SimpleNamespace(monotonic=lambda: clock.now))
    monkeypatch.setattr(worker, "_MAX_BACKLOG", 6)
    monkeypatch.setattr(worker, "_PATIENT_BACKLOG", 4)
    monkeypatch.setattr(DefaultSystem, "track", lambda *given: free.wait(60) and track(*given))

    def send(index, stamp=INTERVAL):
        clock.now = index * INTERVAL
        pose = tracker.track(index * stamp, walk.images[index])
        if free.is_set():
            tracker._worker.wait()
        return pose

    free.set()
    with Tracker(Camera(*walk.intrinsics), Config(asynchronous=True)) as tracker:
        yield SimpleNamespace(tracker=tracker, send=send, free=free)
        free.set()


def test_poses_come_while_the_system_is_held_up(camera):
    for index in range(30):
        camera.send(index)
    camera.free.clear()
    live = np.array([camera.send(index) for index in range(30, 35)])
    assert len(camera.tracker._worker._backlog) == 5
    camera.free.set()
    later = camera.tracker.snapshot().poses
    travel = np.linalg.norm(later[34, :3] - later[29, :3])
    assert np.linalg.norm(live[:, :3] - later[30:, :3], axis=1).max() < 0.2 * travel
    assert "dropped" not in camera.tracker.finish().counts


def test_a_camera_that_outruns_the_system_loses_frames_and_is_not_kept_waiting(camera):
    for index in range(25):
        camera.send(index)
    camera.free.clear()
    poses = [camera.send(index) for index in range(25, 34)]
    camera.free.set()
    camera.tracker._worker.wait()
    for index in range(34, 40):
        camera.send(index)
    result = camera.tracker.finish()
    assert all(pose is not None for pose in poses)
    assert result.counts["dropped"] == 3
    assert np.round(result.timestamps / INTERVAL).tolist() == [*range(31), *range(34, 40)]
    assert result.tracked.all()


def test_frames_that_keep_no_time_are_never_dropped(camera):
    for index in range(20):
        camera.send(index, stamp=1)
    camera.free.clear()
    threading.Timer(0.3, camera.free.set).start()
    for index in range(20, 30):
        camera.send(index, stamp=1)
    assert len(camera.tracker.finish().poses) == 30


def test_a_caller_in_a_hurry_gets_the_poses_of_one_thread(walk, monkeypatch):
    monkeypatch.setattr(worker, "time", SimpleNamespace(monotonic=lambda: 0.0))
    poses = []
    for asynchronous in (False, True):
        with Tracker(Camera(*walk.intrinsics), Config(asynchronous=asynchronous)) as tracker:
            poses.append([pose for pose in feed(tracker, walk) if pose is not None])
    assert len(poses[0]) > 10
    np.testing.assert_allclose(*poses, atol=1e-3)


def test_an_error_on_the_systems_thread_reaches_the_caller_and_keeps_the_rest(camera, monkeypatch):
    for index in range(20):
        camera.send(index)
    monkeypatch.setattr(DefaultSystem, "track", lambda *_: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        for index in range(20, 23):
            camera.send(index)
    assert camera.tracker.snapshot().tracked.sum() == 20
    camera.tracker.close()
    # The thread that looks after arrays on disk is a daemon, and belongs to the process.
    assert not [each for each in threading.enumerate() if "droid-slam" in each.name and not each.daemon]
