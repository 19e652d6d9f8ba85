"""Known ways for visual SLAM to fail."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from tracking import (
    SIZE,
    assert_follows,
    behind_a_board,
    circling,
    clip,
    facing,
    feed,
    sideways,
    track,
    turn_error,
)

from droid_slam import Camera, Tracker
from droid_slam.geometry import se3
from droid_slam.rendering import Quad, Scene, box, open_ground, room, textures


def later(poses, fraction):
    """The poses that many frames on."""
    poses = torch.tensor(poses)
    following = torch.cat([poses[1:], se3.interpolate(poses[-2], poses[-1], 2.0)[None]])
    return se3.interpolate(poses, following, fraction).numpy()


def test_take_off_from_arms_length_into_a_hall():
    rng = np.random.default_rng(0)
    hall = box((0, -4, 0), (24, 12, 24), [textures.dead_leaves(rng) for _ in range(6)], inward=True, tile=8.0)
    pallet = box((0, 0.2, 0.3), (1.2, 0.3, 0.4), textures.dead_leaves(rng), tile=0.3)
    crates = [q for x in (-5, -1, 4) for q in box((x, 0, 6 + x / 3), (2, 4, 2), textures.dead_leaves(rng))]
    rise = 0.004 * (1.2 ** np.arange(34) - 1)
    rise = np.concatenate([rise, rise[-1] + 0.28 * np.arange(1, 14)])
    poses = np.array([facing((h * h / 8, -min(h, 1 + h / 3), -0.08), pitch=0.05) for h in rise])
    sequence = clip(poses, Scene([*hall, *pallet, *crates]))
    assert np.median(sequence.depths[-1]) > 50 * sequence.depths[0].min()
    assert_follows(track(sequence), poses, 0.03)


@pytest.mark.parametrize("seed", [1, 2])
def test_a_narrow_lens_does_not_reverse_the_depths(seed):
    sequence = clip(sideways(16, length=1.0, turn=-8), room(seed, rich=True), view=35)
    result = track(sequence)
    assert_follows(result, sequence.poses, 0.02)
    truth = 1 / sequence.depths[result.keyframes.frames[1]]
    assert np.corrcoef(truth.ravel(), result.keyframes.disparities[1].ravel())[0, 1] > 0.7


def test_a_start_that_only_turns():
    moving = sideways(18)
    poses = np.array([*(facing(moving[0, :3], yaw) for yaw in np.linspace(-90, 3, 20)), *moving])
    assert_follows(track(clip(poses)), poses, 0.015)


def test_a_fast_blurred_turn():
    yaws = np.concatenate([np.zeros(8), np.cumsum([2, 5, 9, 12, 12, 12, 9, 5, 2]), np.full(8, 68)])
    xs = np.cumsum(np.where(np.diff(yaws, prepend=0) > 0, 0.005, 0.08)) - 0.7
    poses = np.array([facing((x, 0, -max(0, x)), yaw) for x, yaw in zip(xs, yaws, strict=True)])
    exposures = [clip(later(poses, fraction)) for fraction in np.linspace(-0.15, 0.15, 5)]
    blurred = np.mean([exposure.images for exposure in exposures], 0).astype(np.uint8)
    assert_follows(track(replace(exposures[2], images=blurred)), poses, 0.04, 2.0)


def test_bare_walls():
    rng = np.random.default_rng(0)
    walls = box(
        (0, 0, 0),
        (5, 2.6, 6),
        [textures.flat((c, c, c)) for c in (170, 190, 230, 110, 180, 200)],
        inward=True,
    )
    door = Quad((-1.2, -0.7, 2.98), (0.9, 0, 0), (0, 2, 0), textures.flat((120, 90, 60)))
    table = box(
        (0.7, 0.9, 2), (0.9, 0.8, 0.6), [textures.flat((c, c, 60)) for c in (60, 90, 150, 60, 120, 60)]
    )
    sequence = clip(sideways(20), Scene([*walls, door, *table]))
    noisy = (sequence.images + rng.normal(0, 1.5, sequence.images.shape)).clip(0, 255).astype(np.uint8)
    assert_follows(track(replace(sequence, images=noisy)), sequence.poses, 0.05, 3.0)


def test_driving_forward_through_bends():
    headings = 22 * np.sin(np.linspace(0, 2 * np.pi, 36) + np.pi / 2)
    steps = 0.7 * np.c_[np.sin(np.radians(headings)), 0 * headings, np.cos(np.radians(headings))]
    poses = np.array([facing(eye, yaw, 0.05) for eye, yaw in zip(steps.cumsum(0), headings, strict=True)])
    assert_follows(track(clip(poses, open_ground(0, rich=True))), poses, 0.2)


def test_large_steps_between_frames():
    sequence = clip(circling(12, turn=150))
    assert_follows(track(sequence), sequence.poses, 0.02)


def test_a_jolt_beyond_the_reach_of_the_matcher():
    eyes = sideways(20)[:, :3]
    yaws = [0] * 11 + [30, 30, 0, 0, -30, -30, 0, 0, 0]
    poses = np.array([facing(eye, yaw) for eye, yaw in zip(eyes, yaws, strict=True)])
    assert_follows(track(clip(poses)), poses, 0.02)


def test_a_long_still_stretch_holds_no_frames():
    moving = clip(sideways(20))
    order = [*range(10), *[10] * 130, *range(11, 20)]
    noise = np.random.default_rng(0).normal(0, 2, (len(order), *SIZE, 1))
    images = (moving.images[order] + noise).clip(0, 255).astype(np.uint8)
    tracker = Tracker(Camera(*moving.intrinsics))
    feed(tracker, replace(moving, images=images))
    assert len(tracker._running[1].trajectory._waiting) < 100
    result = tracker.finish()
    assert_follows(result, moving.poses[order], 0.01)
    assert len(result.keyframes) < 10


@pytest.mark.parametrize(
    ("start", "velocity"),
    [
        ((-4.2, 0, 1.7), (0.19, 0, 0)),
        ((3.6, 0, 1.7), (-0.14, 0, 0)),
        ((0.2, -2.2, 1.7), (0, 0.1, 0)),
    ],
)
def test_an_object_crosses_a_third_of_the_image(start, velocity):
    poses, scene = sideways(40, length=2, turn=10), room(0, rich=True)
    mover = box(start, (1.05, 1.5, 0.1), textures.dead_leaves(np.random.default_rng(3)), velocity=velocity)
    sequence = clip(poses, Scene([*scene.quads, *mover]))
    assert (sequence.depths != clip(poses, scene).depths).mean((1, 2)).max() > 1 / 3
    assert_follows(track(sequence), poses, 0.006)


@pytest.mark.parametrize("seed", [1, 2])
def test_an_object_with_more_texture_than_the_scene_does_not_take_over(seed):
    sequence = clip(sideways(48, length=2.4, turn=10), room(seed, rich=True))
    result = track(behind_a_board(sequence, np.interp(range(48), (22, 48), (-72, 60))))
    assert_follows(result, sequence.poses, 0.02)
    assert not result.moving[:22].any()
    assert result.moving[-1, 4:11, 8:16].mean() > 0.9


def test_with_depth_an_object_that_is_there_from_the_start_is_not_taken_for_the_scene():
    sequence = clip(sideways(30, length=1.5, turn=10), room(2, rich=True))
    result = track(behind_a_board(sequence, np.linspace(40, 130, 30)), depth_scale=1)
    assert_follows(result, sequence.poses, 0.02)


def test_hand_held_turning_is_given_no_translation():
    times = np.linspace(0, 5, 30)
    poses = np.array(
        [facing((0.01 * np.sin(t), 0, 0), 35 * np.sin(0.7 * t), 0.15 + 0.1 * np.sin(t)) for t in times]
    )
    sequence = clip(poses)
    tracker = Tracker(None)
    feed(tracker, sequence)
    result = tracker.finish()
    assert np.abs(result.poses[:, :3]).max() < 1e-4
    assert turn_error(result.poses, poses) < 1
    assert result.intrinsics[0] == pytest.approx(sequence.intrinsics[0], rel=0.03)
    assert (result.verdict, result.doubts[0].kind) == ("doubtful", "no parallax")


def test_a_rolling_shutter_is_measured_and_undone():
    readout, bands = 0.5, 8
    poses = np.array(
        [facing((0.05 * k - 0.7, 0, 0), 12 * np.sin(k / 2.5), 0.15 + 0.1 * np.sin(k / 3)) for k in range(28)]
    )
    sequence, rows = clip(poses), SIZE[0] // bands
    rolled = sequence.images.copy()
    for band in range(bands):
        part = slice(band * rows, (band + 1) * rows)
        rolled[:, part] = clip(later(poses, readout * ((band + 0.5) / bands - 0.5))).images[:, part]
    tracker = Tracker(Camera(*sequence.intrinsics))
    feed(tracker, replace(sequence, images=rolled))
    assert_follows(tracker.finish(), poses, 0.03, 2.0)
    assert tracker._running[1].map.readout == pytest.approx((0, readout), abs=0.1)


def test_a_large_mask_brings_the_keyframes_closer():
    sequence = clip(sideways(40, length=2.4))
    masks = np.zeros(sequence.images.shape[:3], bool)
    masks[:, :, 55:105] = True
    masked = track(sequence, masks=masks)
    assert_follows(masked, sequence.poses, 0.01)
    assert len(masked.keyframes) > 1.4 * len(track(sequence).keyframes)
