"""Memory follows the ground covered. A short window and small limits make a short clip a long one."""

import mmap
from functools import cache

import numpy as np
import pytest
import torch
from tracking import assert_follows, ate, clip, facing, feed, position_errors

from droid_slam import Camera, Config, Tracker, load_result, save_result, spill
from droid_slam.hindsight import review as hindsight
from droid_slam.hindsight.clip import ClipInMemory
from droid_slam.hindsight.revision import Revision
from droid_slam.inputs.frames import Frame
from droid_slam.mapping.frame_depth import FrameDepth
from droid_slam.slam.tracking import backend, culling, upkeep

LEG = 30
SETTINGS = {"frontend_window": 5, "warmup": 4, "preset": "fast"}


def along(shares, height):
    return [facing((1.6 * s, height + 0.1 * np.sin(6 * s), 0.3 * s * s), 70 * s) for s in shares]


# There, back and there again, each a little higher, and then on to new ground.
OUT = np.linspace(-0.6, 0.4, LEG)
PATH = np.array(
    [*along(OUT, 0), *along(OUT[::-1] - 0.01, 0.02), *along(OUT + 0.01, 0.04), *along(OUT[1:19] + 1, 0.04)]
)


@cache
def filmed():
    return clip(PATH)


@pytest.fixture(autouse=True)
def small_limits(monkeypatch):
    for name, value in {"_BATCH": 3, "_MIN_AGE": 4, "_MIN_RUN": 4}.items():
        monkeypatch.setattr(culling, name, value)


def start(**settings):
    return Tracker(Camera(*filmed().intrinsics), Config(**SETTINGS, **settings))


def run(tracker, rows=None):
    for row in rows or range(len(PATH)):
        tracker.add(row, filmed().images[row])
    return tracker


@cache
def finished():
    tracker = run(start())
    return tracker, tracker.finish()


def keyframes_by_leg(result):
    return np.bincount(result.keyframes.frames // LEG, minlength=4)


def test_known_ground_makes_few_keyframes_and_new_ground_joins_on():
    tracker, result = finished()
    first, back, again, onwards = keyframes_by_leg(result)
    assert back + again < 0.5 * first and onwards > 0.5 * first
    assert_follows(result, PATH, 0.012)
    assert result.verdict == "good" and result.counts["culled"] > first
    row = 2 * LEG + 10
    assert result.stand_in(row) in result.keyframes.frames and abs(result.stand_in(row) - 10) < 4
    assert np.allclose(tracker.locate(row, filmed().images[row]), result.poses[row], atol=0.02)


def test_a_frame_on_known_ground_has_depth_after_saving(tmp_path):
    save_result(finished()[1], tmp_path)
    result, (fx, fy, cx, cy) = load_result(tmp_path), filmed().intrinsics
    y, x = np.indices(filmed().depths.shape[1:])
    rays = np.dstack([(x - cx) / fx, (y - cy) / fy, np.ones_like(x)]).astype(np.float32)
    lengths = np.linalg.norm(rays, axis=2)
    first, later = (
        FrameDepth(result).along(row, rays / lengths[..., None])[0] * lengths * filmed().depths[row]
        for row in (5, 2 * LEG + 5)
    )
    assert np.median(np.abs(later / np.median(first) - 1)) < 0.05


def test_pictures_on_disk_give_the_same_bits(monkeypatch):
    expected = finished()[1]
    monkeypatch.setattr(upkeep, "_SHELVED_FROM", 2)
    monkeypatch.setattr(upkeep, "_SHELVED_BEHIND", 3)
    monkeypatch.setattr(spill, "_LARGE_BYTES", 2**19)
    monkeypatch.setattr(spill, "_RESIDENT_BYTES", 2**18)
    result = run(start()).finish()
    assert np.array_equal(result.poses, expected.poses)
    for name in ("images", "disparities"):
        assert np.array_equal(getattr(result.keyframes, name), getattr(expected.keyframes, name))
    if hasattr(mmap, "MAP_POPULATE"):  # Linux
        assert len(spill._files) > 2


def test_without_room_on_disk_an_array_is_in_memory(monkeypatch, tmp_path):
    monkeypatch.setenv("TMPDIR", str(tmp_path / "absent"))
    monkeypatch.setattr(spill, "_LARGE_BYTES", 8)
    files, copy = len(spill._files), spill.Shelf().put(np.arange(5))
    assert copy.tolist() == [0, 1, 2, 3, 4] and len(spill._files) <= files


def test_a_place_that_looks_different_now_is_kept():
    tracker = run(start(), range(LEG + 12))
    for frame in tracker._running[1].map.frames[:-9]:
        frame.greys = {density: grey.flip(0) for density, grey in frame.greys.items()}
    assert "culled" not in run(tracker, range(LEG + 12, 2 * LEG + 10)).snapshot().counts


def test_culling_goes_on_beside_the_backends_thread():
    with start(asynchronous=True) as tracker, torch.inference_mode():
        for row in range(len(PATH)):
            run(tracker, [row])._begun()[1]._collect(wait=row % 8 == 0)
        result = tracker.finish()
    assert_follows(result, PATH, 0.015)
    assert result.counts["culled"] > keyframes_by_leg(result)[0]


def test_frames_on_known_ground_follow_a_stretch_that_is_tracked_again(monkeypatch):
    frames = [Frame(row, row, image) for row, image in enumerate(filmed().images)]
    rows = range(4, 24)

    def cause(best, _):
        if not review._kept:
            yield Revision(plan=best().plan.assuming(keyframe_spacing=0.7), summary="for a test", rows=rows)

    monkeypatch.setattr(hindsight.causes, "CAUSES", [cause])
    monkeypatch.setattr(hindsight, "better_stretches", lambda *_: [rows[4:-2]])
    review = hindsight.Review(Camera(*filmed().intrinsics), Config(**SETTINGS), ClipInMemory(frames))
    for frame in frames:
        review.best.feed(frame)
    result = review.finish()
    assert (
        result.revisions and not np.isin(result.stand_ins[LEG + 15 : 2 * LEG], result.keyframes.frames).all()
    )
    assert_follows(result, PATH, 0.015)


def test_known_ground_is_culled_in_a_saved_map_too():
    saved = run(start(), range(LEG)).finish()
    tracker = Tracker(Camera(*filmed().intrinsics), Config(**SETTINGS), map=saved)
    result = run(tracker, range(3 * LEG)).finish()
    assert result.counts["culled"] > 10 and result.counts["in_map"] == 3 * LEG
    assert position_errors(np.r_[saved.poses, result.poses], np.r_[PATH[:LEG], PATH[: 3 * LEG]]).max() < 0.04


def test_a_path_adjusted_in_stretches_is_as_good_as_one_adjusted_whole(monkeypatch):
    path = PATH[2 * LEG :]
    sequence, results = clip(path), []
    monkeypatch.setattr(backend, "_OVERLAP", 5)
    for stretch in (1000, 7):
        monkeypatch.setattr(backend, "_STRETCH", stretch)
        feed(tracker := start(), sequence)
        results.append(tracker.finish())
    whole, in_stretches = (ate(result.poses, path) for result in results)
    assert whole != in_stretches < 1.2 * whole + 0.001


def test_an_unknown_lens_is_taken_from_the_first_stretch(monkeypatch):
    monkeypatch.setattr(backend, "_OVERLAP", 5)
    monkeypatch.setattr(backend, "_LENS_STRETCH", 7)
    result = run(Tracker(None, Config(**SETTINGS)), range(2 * LEG, len(PATH))).finish()
    assert len(result.keyframes) >= 14 and ate(result.poses, PATH[2 * LEG :]) < 0.015
    assert result.intrinsics[0] == pytest.approx(filmed().intrinsics[0], rel=0.03)


def test_a_loop_stays_within_one_stretch():
    assert backend._stretches(700, [(3, 5)], 200) == [range(200), range(200, 400), range(400, 700)]
    assert backend._stretches(700, [(150, 420), (420, 150)], 200) == [range(421), range(421, 700)]
