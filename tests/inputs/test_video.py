import threading
from contextlib import closing

import av
import cv2
import numpy as np
import pytest
from input_files import LINE, flat, serving, values, write, write_video

from droid_slam.errors import InputError
from droid_slam.inputs.frames import Frame
from droid_slam.inputs.prefetch import Pace, read_ahead
from droid_slam.inputs.sequence import InputOptions, open_sequence

STEPS = [flat(20 * step, size=(64, 48)) for step in range(6)]
NOISE = list(np.random.default_rng(0).integers(0, 256, (40, 48, 64), np.uint8))


@pytest.mark.parametrize("name", ["clip é: 1.MP4", "clip.mkv"])
def test_a_variable_rate_keeps_its_times(tmp_path, monkeypatch, caplog, name):
    write_video(tmp_path / name, STEPS, [0, 20, 100, 130, 400, 410])
    monkeypatch.chdir(tmp_path)
    frames = list(open_sequence(name, InputOptions(stride=2)))
    assert [frame.timestamp for frame in frames] == pytest.approx([0, 0.1, 0.4])
    assert values(frames) == pytest.approx([0, 40, 80], abs=2)
    assert not caplog.text


def test_a_video_without_times_follows_its_rate(tmp_path):
    times = [frame.timestamp for frame in open_sequence(write_video(tmp_path / "raw.h264", STEPS))]
    assert len(times) == 6 and times[1] > 0 and np.diff(times) == pytest.approx(times[1])


@pytest.mark.parametrize(("name", "options"), [("a.mp4", {"movflags": "faststart"}), ("a.mkv", None)])
def test_a_video_cut_short_gives_what_was_read(tmp_path, caplog, name, options):
    data = write_video(tmp_path / name, NOISE, options=options).read_bytes()
    frames = list(open_sequence(write(tmp_path / name, data[: len(data) // 2])))
    assert 15 <= len(frames) <= 21 and "cut short" in caplog.text


@pytest.mark.parametrize("name", ["unindexed.mp4", "empty.mp4", "notes.txt"])
def test_what_is_no_video_is_refused(tmp_path, name):
    unindexed = write_video(tmp_path / "whole.mp4", NOISE).read_bytes()[:5000]
    content = {"unindexed.mp4": unindexed, "empty.mp4": b"", "notes.txt": "some words\n" * 500}[name]
    with pytest.raises(InputError, match="is not a video"):
        open_sequence(write(tmp_path / name, content))


@pytest.mark.parametrize("name", ["clip.mp4", "clip.mkv"])
def test_tags_that_are_not_utf8_do_no_harm(tmp_path, name):
    data = write_video(tmp_path / name, STEPS).read_bytes()
    assert b"Lavf" in data
    assert len(list(open_sequence(write(tmp_path / name, data.replace(b"Lavf", b"\xff\xe9vf"))))) == 6


def test_two_videos_make_a_stereo_pair_with_numbered_masks(tmp_path):
    left, right = write_video(tmp_path / "l.mp4", STEPS), write_video(tmp_path / "r.mp4", STEPS[::-1])
    for number in (2, 4):
        write(tmp_path / f"masks/{number:04d}.png", flat(0))
    calib = write(tmp_path / "calib.txt", LINE)
    options = InputOptions(right=right, calib=calib, baseline=0.1, masks=tmp_path / "masks", stride=2)
    frames = list(open_sequence(left, options))
    assert values(frames, "right") == pytest.approx([100, 60, 20], abs=2)
    assert values(frames, "mask") == [None, False, False]


def test_a_stream_is_read_once_and_keeps_its_password(tmp_path):
    write_video(tmp_path / "live.mkv", STEPS)
    with serving(tmp_path) as (address, asked):
        sequence = open_sequence(address.replace("//", "//me:secret@") + "/live.mkv?key=secret")
        assert (sequence.length, sequence.name) == (None, f"{address}/live.mkv")
        assert values(sequence) == pytest.approx([0, 20, 40, 60, 80, 100], abs=2)
        assert len(asked) == 1
        with pytest.raises(InputError, match="only once"):
            list(sequence)
        with pytest.raises(InputError, match=r"absent\.mkv cannot be opened"):
            open_sequence(f"{address}/absent.mkv")


def test_a_number_is_a_camera(monkeypatch):
    released = []

    class Capture:
        def __init__(self, number):
            self.isOpened = lambda: number == 1
            self.release = lambda: released.append(number)
            self.read = lambda: (True, np.full((30, 40, 3), (1, 2, 3), np.uint8))
            self.set = lambda *_: True

    monkeypatch.setattr(cv2, "VideoCapture", Capture)
    frames = list(open_sequence("1", InputOptions(max_frames=3)))
    assert values(frames) == [3, 3, 3] and released == [1]
    assert 0 == frames[0].timestamp < frames[1].timestamp < frames[2].timestamp
    with pytest.raises(InputError, match="camera 2 cannot be opened"):
        open_sequence("2")


@pytest.mark.parametrize(("interval", "kept"), [(3600, range(9)), (0, [0, 7, 8])])
def test_a_burst_of_a_stream_is_dropped_only_once_it_is_due(interval, kept):
    busy, ended, pace = threading.Event(), threading.Event(), Pace(in_bursts=True)

    def burst():
        for index in range(9):
            yield Frame(index, interval * index, np.zeros((1, 1), np.uint8))
            busy.wait(60)
        ended.set()

    with read_ahead(burst(), 2, pace) as frames:
        first = next(frames)
        busy.set()
        ended.wait(0.05 if interval else 60)
        assert [frame.index for frame in (first, *frames)] == list(kept)
    assert pace.dropped == 9 - len(kept)


@pytest.mark.parametrize(("name", "waits"), [("clip.mkv", True), ("clip.h264", False)])
def test_a_stream_that_states_its_length_is_a_recording(tmp_path, monkeypatch, name, waits):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with av.open(str(tmp_path / name), "w") as container:
        stream = container.add_stream("libx264", 25, width=64, height=48)
        for frame in [*(av.VideoFrame(64, 48, "yuv420p") for _ in range(5)), None]:
            container.mux(stream.encode(frame))
    with serving(tmp_path) as (address, _), closing(open_sequence(f"{address}/{name}")) as sequence:
        assert (sequence.pace is None) == waits


def drifting(path, count=60, codec="libx264", **settings):
    """With a keyframe every twelve frames, and others that depend on later ones."""
    texture = cv2.resize(NOISE[0], (256, 48))
    with av.open(str(path), "w") as container:
        stream = container.add_stream(codec, rate=25, options={"g": "12", "bf": "2"} | settings)
        stream.height, stream.width = 48, 64
        for index in range(count):
            image = np.ascontiguousarray(texture[:, 2 * index : 2 * index + 64])
            container.mux(stream.encode(av.VideoFrame.from_ndarray(image, "gray")))
        container.mux(stream.encode())
    return path


@pytest.mark.parametrize(
    ("name", "codec", "settings"),
    [
        ("a.mp4", "libx264", {}),
        ("open.mp4", "libx264", {"x264-params": "open-gop=1"}),
        ("a.mkv", "libx264", {}),
        ("a.ts", "libx264", {}),
        ("a.avi", "mpeg4", {}),
        ("a.mpg", "mpeg2video", {}),
        ("raw.h264", "libx264", {}),
    ],
)
def test_frames_that_are_read_again_are_the_same(tmp_path, caplog, name, codec, settings):
    sequence = open_sequence(drifting(tmp_path / name, codec=codec, **settings))
    first = list(sequence)
    for wanted in ([59], [0, 1], [11, 12, 13, 35, 47, 48], range(20, 60)):
        again = list(sequence.frames_at(wanted))
        assert [frame.index for frame in again] == list(wanted)
        for frame in again:
            assert frame.timestamp == first[frame.index].timestamp
            np.testing.assert_array_equal(frame.image, first[frame.index].image)
    assert not caplog.text


def test_a_late_frame_is_read_again_without_the_early_ones(tmp_path):
    path = drifting(tmp_path / "a.mp4")
    sequence = open_sequence(path)
    first = list(sequence)
    with av.open(str(path)) as container:
        early = [(packet.pos, packet.size) for packet in container.demux()][1:40]
    with path.open("r+b") as file:
        for start, size in early:
            file.seek(start)
            file.write(bytes(size))
    (again,) = sequence.frames_at([55])
    np.testing.assert_array_equal(again.image, first[55].image)
