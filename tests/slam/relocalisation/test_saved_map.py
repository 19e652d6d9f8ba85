"""Tracking in a saved map. A pose is right if it is so under the alignment of the map's own path."""

import copy
import json
from dataclasses import replace
from pathlib import Path

import cv2
import numpy as np
import pytest
import torch
from tracking import SIZE, circling, clip, facing, feed, sideways, track

from droid_slam import Camera, Config, InputError, StereoRig, Tracker, load_result, save_result
from droid_slam.cli import main
from droid_slam.geometry import se3
from droid_slam.hindsight.attempt import Attempt, Plan
from droid_slam.hindsight.clip import ClipInMemory
from droid_slam.hindsight.review import Review
from droid_slam.inputs.frames import Frame
from droid_slam.rendering import Quad, Scene, room, textures
from droid_slam.slam.assumptions import Assumptions

MAPPED = sideways(14)
BACKWARDS = np.array([facing((x, -0.1, 0.25), 12 * x) for x in np.linspace(0.5, -0.5, 10)])


def errors(saved, poses, truth, mapped=MAPPED):
    """(N,) distances in metres, after the similarity that takes the saved path onto its truth."""
    turn = se3.rotation_matrix(torch.tensor(mapped[0])).numpy()
    x, y = saved.poses[:, :3] @ turn.T, mapped[:, :3] - mapped[0, :3]
    scale = 1 if saved.metric else (x * y).sum() / (x * x).sum()
    return np.linalg.norm(scale * np.array(poses)[:, :3] @ turn.T + mapped[0, :3] - truth[:, :3], axis=1)


def kinds(result):
    return [doubt.kind for doubt in result.doubts]


def track_in(saved, sequence, calibrated=True):
    tracker = Tracker(Camera(*sequence.intrinsics) if calibrated else None, map=saved)
    feed(tracker, sequence)
    return tracker.finish()


@pytest.fixture(scope="module")
def saved():
    return track(clip(MAPPED))


def test_poses_are_in_the_maps_world_from_the_first_frame(saved):
    sequence, before = clip(BACKWARDS), copy.deepcopy(saved)
    tracker = Tracker(Camera(*sequence.intrinsics), map=saved)
    assert errors(saved, feed(tracker, sequence), BACKWARDS).max() < 0.04
    assert tracker.in_map
    assert errors(saved, tracker.snapshot().poses, BACKWARDS).max() < 0.04
    result = tracker.finish()
    assert errors(saved, result.poses, BACKWARDS).max() < 0.02
    assert errors(saved, [tracker.locate(4, sequence.images[4])], BACKWARDS[4:5]) < 0.02
    assert (result.verdict, result.metric, result.segments.any()) == ("good", False, False)
    assert np.allclose(result.keyframes.poses, result.poses[result.keyframes.frames], atol=1e-4)
    for name in ("poses", "images", "disparities", "confidence"):
        assert np.array_equal(getattr(result.saved_map.keyframes, name), getattr(before.keyframes, name))


@pytest.mark.parametrize(("view", "size", "calibrated"), [(50, (160, 120), True), (85, (120, 200), False)])
def test_another_camera(saved, view, size, calibrated):
    sequence = clip(BACKWARDS, view=view, size=size)
    result = track_in(saved, sequence, calibrated)
    assert result.tracked.all() and not result.segments.any()
    assert errors(saved, result.poses, BACKWARDS).max() < 0.04
    assert result.intrinsics[0] == pytest.approx(sequence.intrinsics[0], rel=0.02)


def test_new_ground_joins_once_the_place_is_recognised_and_serves_as_a_map(saved, tmp_path):
    path = circling(24, turn=150)[::-1]
    sequence = clip(path)
    tracker = Tracker(Camera(*sequence.intrinsics), map=saved)
    for index, image in enumerate(sequence.images):
        pose = tracker.track(index, image)
        if index == 6:
            early = tracker.snapshot()
            assert pose is not None and not tracker.in_map
            assert early.segments.all() and "not in map" in kinds(early)
    assert tracker.in_map and errors(saved, [pose], path[-1:]) < 0.04
    result = tracker.finish()
    assert not result.segments.any() and result.verdict == "good"
    assert errors(saved, result.poses, path).max() < 0.06

    save_result(result, tmp_path)
    old_and_new = np.array([facing((-0.5, 0, 0.1), -10), facing((0.4, 0.05, -0.4), 140)])
    third = track_in(tmp_path, clip(old_and_new))
    assert third.tracked.all() and not third.segments.any()
    assert errors(saved, third.poses, old_and_new).max() < 0.08
    assert [len(run.poses) for run in third.runs()] == [14, 24, 2]


def test_another_room_is_not_joined_by_a_poster_that_both_have():
    poster = Quad((-0.6, -0.4, 1.2), (1.2, 0, 0), (0, 1.0, 0), textures.dead_leaves(np.random.default_rng(5)))
    path = np.array(
        [facing((0.25 * np.sin(6 * s), 0, 0.55 - 1.2 * s), 70 * s * s) for s in np.linspace(0, 1, 16)]
    )
    here, there = (clip(path, Scene([*room(seed, rich=True).quads, poster])) for seed in (0, 3))
    tracker = Tracker(Camera(*there.intrinsics), map=track(here))
    tracker.track(0, there.images[0])
    assert tracker.in_map  # The poster is all that it sees.
    for index in range(1, len(path)):
        tracker.track(index, there.images[index])
    assert not tracker.in_map
    result = tracker.finish()
    assert result.segments.all() and result.tracked.all()
    doubt = result.doubts[0]
    assert (result.verdict, doubt.kind, doubt.first, doubt.last) == ("doubtful", "not in map", 0, 15)


def test_the_scale_is_the_maps(saved):
    metric = track(clip(MAPPED), depth_scale=1.0)
    result = track_in(metric, clip(BACKWARDS))
    assert result.metric and errors(metric, result.poses, BACKWARDS).max() < 0.02

    sequence = clip(BACKWARDS, baseline=0.1)
    tracker = Tracker(StereoRig.rectified(Camera(*sequence.intrinsics), 0.1), map=saved)
    feed(tracker, sequence)
    result = tracker.finish()
    assert not result.metric and errors(saved, result.poses, BACKWARDS).max() < 0.02


def test_photos_get_a_pose_or_are_reported(saved, tmp_path):
    spots = np.array(
        [facing((0.5, -0.2, 0.3), 15), facing((-0.5, 0.1, -0.2), -20), facing((0, 0, 0.4), 0, 0.3)]
    )
    photos, elsewhere = clip(spots), clip(spots[:2], room(3, rich=True))
    (tmp_path / "photos").mkdir()
    for index, image in enumerate(
        [elsewhere.images[0], *photos.images[:2], elsewhere.images[1], photos.images[2]]
    ):
        cv2.imwrite(str(tmp_path / "photos" / f"{index}.png"), image[..., ::-1])
    np.savetxt(tmp_path / "calib.txt", photos.intrinsics[None])
    save_result(saved, tmp_path / "map")
    stored = (tmp_path / "map" / "reconstruction.npz").read_bytes()

    command = [
        "run",
        str(tmp_path / "photos"),
        f"--calib={tmp_path / 'calib.txt'}",
        f"--map={tmp_path / 'map'}",
    ]
    assert main([*command, f"--out={tmp_path / 'out'}"]) == 0
    result = load_result(tmp_path / "out")
    assert json.loads((tmp_path / "out" / "report.json").read_text())["lost_frames"] == [0, 3]
    assert not result.segments[result.tracked].any()
    assert errors(saved, result.poses[result.tracked], spots).max() < 0.04

    assert main([*command, f"--out={tmp_path / 'map'}"]) != 0
    assert (tmp_path / "map" / "reconstruction.npz").read_bytes() == stored


def test_blank_frames_are_not_found(saved):
    tracker = Tracker(None, map=saved)
    assert tracker.track(0, np.zeros((120, 160), np.uint8)) is None
    result = tracker.finish()
    assert result.verdict == "failed" and kinds(result)[0] == "not in map"


def test_a_map_without_depth_is_refused(saved):
    flat = replace(saved.keyframes, disparities=np.zeros_like(saved.keyframes.disparities))
    with pytest.raises(InputError, match="holds no depth"):
        Tracker(None, map=replace(saved, keyframes=flat))


def test_a_map_of_the_first_release_places_its_own_keyframe():
    released = load_result(Path(__file__).parents[2] / "data" / "released")
    keyframes, index = released.keyframes, len(released.keyframes) // 2
    pose = Tracker(Camera(*keyframes.intrinsics), map=released).track(0, keyframes.images[index])
    assert np.allclose(pose, keyframes.poses[index], atol=0.01)


def test_the_papers_system_tracks_in_a_map_too(saved):
    sequence = clip(BACKWARDS)
    tracker = Tracker(Camera(*sequence.intrinsics), Config(schedule="original", image_size=SIZE), map=saved)
    feed(tracker, sequence)
    result = tracker.finish()
    assert result.tracked.all() and not result.segments.any()
    assert errors(saved, result.poses, BACKWARDS).max() < 0.1


def test_a_camera_that_stands_on_its_side_and_only_turns(saved):
    roll = se3.exp(torch.tensor([0, 0, 0, 0, 0, np.pi / 2], dtype=torch.float64))
    path = se3.compose(torch.tensor(np.array([facing((0.2, 0, 0), yaw) for yaw in (0, 0, 2, 6, 10)])), roll)
    result = track_in(saved, clip(path.numpy()))
    assert result.verdict == "good" and not result.segments.any()
    assert errors(saved, result.poses, path.numpy()).max() < 0.04


def test_the_attempt_that_hindsight_keeps_is_the_one_that_is_moved(saved):
    sequence = clip(BACKWARDS)
    plan = Plan(camera=Camera(*sequence.intrinsics), config=Config(), assumptions=Assumptions())
    first, kept = Attempt(plan, map=saved), Attempt(plan.assuming(keyframe_spacing=0.5))
    feed(first, sequence)
    feed(kept, sequence)
    assert errors(saved, kept.finish().poses, BACKWARDS).max() > 0.5
    kept.enter_map(first.leave_map())
    assert errors(saved, kept.finish().poses, BACKWARDS).max() < 0.02


def test_a_run_that_was_not_recognised_stays_apart_when_its_result_is_the_map(saved, tmp_path):
    elsewhere = room(3, rich=True)
    save_result(
        track_in(saved, clip(BACKWARDS, elsewhere)), tmp_path, exports=["colmap", "nerfstudio", "depth"]
    )
    there, here = (track_in(tmp_path, clip(BACKWARDS[3:4], scene)) for scene in (elsewhere, None))
    assert (there.segments.tolist(), kinds(there)) == ([1], ["segment"])
    assert (here.segments.tolist(), here.verdict) == ([0], "good")


@pytest.mark.parametrize("stage", [(Attempt, "settle"), (Review, "_revise")])
def test_a_run_that_is_interrupted_at_its_end_stays_in_the_maps_world(saved, monkeypatch, stage):
    def interrupt(*_):
        raise KeyboardInterrupt

    sequence = clip(BACKWARDS[:5])
    frames = [Frame(index, index, image) for index, image in enumerate(sequence.images)]
    review = Review(Camera(*sequence.intrinsics), Config(), ClipInMemory(frames), saved)
    for frame in frames:
        review.best.feed(frame)
    monkeypatch.setattr(*stage, interrupt)
    with pytest.raises(KeyboardInterrupt):
        review.finish()
    assert errors(saved, review.best.snapshot().poses, BACKWARDS[:5]).max() < 0.04
