"""Loop closure, and the backend on its own thread."""

import threading

import numpy as np
import pytest
import torch
from tracking import ate, circling, clip, facing, feed

from droid_slam import Camera, Config, Tracker
from droid_slam.geometry import se3
from droid_slam.rendering import Scene, box, room, textures
from droid_slam.slam.tracking import backend, frontend


@pytest.fixture(scope="module")
def lap():
    return clip(circling(60, turn=440))


@pytest.fixture
def drifting(monkeypatch):
    """A frontend that turns a little too far and shrinks a little at each keyframe."""
    add = frontend.Frontend.add

    def add_with_drift(self, frame, pose, *others):
        add(self, frame, pose, *others)
        keyframes, index = self._map, len(self._map) - 15  # behind the window, which would undo it
        if index > 0:
            pivot = keyframes.poses[index].clone()
            turned = se3.retract(pivot, torch.tensor([0, 0, 0, 0.004, 0.022, 0]))
            keyframes.move(slice(index, None), pivot, turned, 0.985)

    monkeypatch.setattr(frontend.Frontend, "add", add_with_drift)


def test_a_loop_too_wide_for_proximity_is_closed(lap, drifting):
    tracker = Tracker(Camera(*lap.intrinsics))
    feed(tracker, lap)
    assert ate(tracker.snapshot().poses, lap.poses) > 0.08
    result = tracker.finish()
    assert result.counts["loops"] >= 1
    assert ate(result.poses, lap.poses) < 0.01


def test_a_look_alike_further_on_does_not_close():
    """A wall whose pattern, and the furniture before it, repeat every seven metres."""
    rng = np.random.default_rng(1)
    bays = [[textures.dead_leaves(rng) for _ in range(2)] for _ in range(4)]
    quads = []
    for bay in range(-1, 9):
        wall, crate = bays[bay % 4]
        quads += box((1.75 * bay, 0, 2.6), (1.75, 5, 0.1), wall, tile=2.0)
        quads += box((1.75 * bay, 0.4, 1.8), (0.6, 0.7, 0.5), crate)
    sequence = clip([facing((x, 0, 0)) for x in np.linspace(0, 9, 44)], Scene(quads))
    tracker = Tracker(Camera(*sequence.intrinsics))
    feed(tracker, sequence)
    result = tracker.finish()
    assert result.counts["loops"] == 0
    assert ate(result.poses, sequence.poses) < 0.05


def test_a_room_with_the_same_walls_is_not_joined():
    first, second = room(0, rich=True), room(3, rich=True)
    refurnished = Scene([*first.quads[:6], *second.quads[6:]])
    sequences = clip(circling(20, turn=110), first), clip(circling(12, turn=50), refurnished)
    tracker = Tracker(Camera(*sequences[0].intrinsics))
    for index, image in enumerate(np.concatenate([sequence.images for sequence in sequences])):
        tracker.track(index, image)
    assert tracker.finish().segments.tolist() == [0] * 20 + [1] * 12


def backend_threads():
    return [thread for thread in threading.enumerate() if "backend" in thread.name]


def test_the_concurrent_backend_corrects_the_live_pose(lap, drifting):
    def live_drift(asynchronous):
        """The last live pose against that of the frame one lap earlier, in degrees."""
        with Tracker(Camera(*lap.intrinsics), Config(asynchronous=asynchronous)) as tracker:
            for index, image in enumerate(lap.images):
                pose = tracker.track(index, image)
                if (
                    asynchronous and index % 6 == 0
                ):  # so that the outcome does not depend on the machine's load
                    with torch.inference_mode():
                        tracker._begun()[1]._concurrent.collect(wait=True)
        truth = se3.compose(se3.inverse(torch.tensor(lap.poses[0])), torch.tensor(lap.poses[-1]))
        return se3.log(se3.relative(torch.tensor(pose), truth))[3:].norm().rad2deg()

    assert live_drift(True) < live_drift(False) / 2
    assert not backend_threads()


def test_an_error_in_the_backend_thread_reaches_the_caller(lap, monkeypatch):
    def fail(*_):
        raise ZeroDivisionError(threading.current_thread().name)

    monkeypatch.setattr(backend.Backend, "run", fail)
    tracker = Tracker(Camera(*lap.intrinsics), Config(asynchronous=True))
    with pytest.raises(ZeroDivisionError, match="backend"), tracker:
        feed(tracker, lap)
        tracker.finish()
    assert not backend_threads()
    assert tracker.snapshot().tracked.sum() > 10


def test_an_interrupt_stops_the_backend_thread(lap, monkeypatch):
    run, begun = backend.Backend.run, threading.Event()

    def run_for_ever(self, *arguments):
        begun.set()
        while True:
            run(self, *arguments)

    monkeypatch.setattr(backend.Backend, "run", run_for_ever)
    with (
        pytest.raises(KeyboardInterrupt),
        Tracker(Camera(*lap.intrinsics), Config(asynchronous=True)) as tracker,
    ):
        for index, image in enumerate(lap.images):
            tracker.track(index, image)
            if begun.is_set():
                raise KeyboardInterrupt
    assert not backend_threads()
