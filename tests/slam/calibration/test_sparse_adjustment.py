from dataclasses import replace

import numpy as np
import pytest
import torch

from droid_slam import Camera
from droid_slam.geometry import se3
from droid_slam.slam.calibration import fitting
from droid_slam.slam.calibration.reprojection import FRAME_SIZE, LENS_SIZE, Estimate, Reprojection
from droid_slam.slam.calibration.sparse_adjustment import Prior, adjust
from droid_slam.slam.calibration.tracks import Tracks

LENS = np.array([0.1, -0.25, 0.03, 0.02, -0.01, 0.01, 0.0, 0.3])


def moves(twists):
    return se3.to_matrix(se3.exp(torch.tensor(twists))).numpy()


def exact(zooms, lens=LENS, points=30, step=0.08):
    """Tracks that are projected by `Camera`, and not by the code under test."""
    random, count = np.random.default_rng(0), len(zooms)
    poses, focal = moves(random.normal(0, step, (count, 6))), np.exp(lens[0])
    terms = lens[1] * focal**2, lens[2] * focal**4
    cameras = [Camera(f, f * np.exp(lens[5]), *lens[3:5], terms, "division") for f in focal * np.exp(zooms)]
    pixels, disparities = (
        random.uniform(-0.6, 0.6, (count, points, 2)),
        random.uniform(0.3, 2, (count, points)),
    )
    partners = np.arange(count)[:, None] + [-2, -1, 1, 2]
    weights = ((partners >= 0) & (partners < count))[..., None] * np.ones(points)
    partners, targets = partners.clip(0, count - 1), np.zeros((count, 4, points, 2))
    for i, camera in enumerate(cameras):
        rays = camera.unproject(pixels[i])[0]
        rays *= np.linalg.norm((pixels[i] - lens[3:5]) / camera.intrinsics[:2], axis=1, keepdims=True)
        rays /= np.linalg.norm(camera.unproject(pixels[i])[0][:, :2], axis=1, keepdims=True)
        world = np.c_[rays, disparities[i]] @ np.linalg.inv(poses[i]).T
        targets[i] = [cameras[j].project((world @ poses[j].T)[:, :3])[0] for j in partners[i]]
    whitening = 20 * np.eye(2) + random.normal(0, 3, (count, 4, points, 2, 2))
    skews = random.normal(0, 0.02, whitening.shape)
    tracks = Tracks(
        points=pixels,
        partners=partners,
        targets=np.nan_to_num(targets) + skews @ lens[6:],
        skews=skews,
        whitening=whitening,
        weights=weights * np.isfinite(targets).all(-1),
        poses=poses,
        disparities=disparities,
        timestamps=np.arange(count, dtype=float),
    )
    return tracks, Estimate(lens, zooms, poses, disparities)


def test_reprojection_agrees_with_the_division_model():
    seen = Reprojection(*exact(np.linspace(0, 0.2, 5)))
    assert seen.valid.all()
    assert np.abs(seen.errors).max() < 1e-6


def test_jacobians_agree_with_differences():
    tracks, estimate = exact(np.linspace(0, 0.2, 5))
    slopes, by_disparity = Reprojection(tracks, estimate).jacobians()
    random, step = np.random.default_rng(1), 1e-6
    for unknown in range(FRAME_SIZE + LENS_SIZE + 1):
        chosen = np.eye(FRAME_SIZE + LENS_SIZE + 1)[unknown]
        frames, lens, depth = (
            chosen[:FRAME_SIZE] * random.normal(size=(5, 1)),
            chosen[FRAME_SIZE:-1],
            chosen[-1],
        )
        after, before = (
            Estimate(
                estimate.lens + h * lens,
                estimate.zooms + h * frames[:, 6],
                moves(h * frames[:, :6]) @ estimate.poses,
                estimate.disparities + h * depth,
            )
            for h in (step, -step)
        )
        measured = (Reprojection(tracks, after).errors - Reprojection(tracks, before).errors) / (2 * step)
        ends = np.dstack([np.stack([frames] * 4, 1), frames[tracks.partners], np.tile(lens, (5, 4, 1))])
        expected = np.einsum("kdpeu,kdu->kdpe", slopes, ends) + depth * by_disparity
        np.testing.assert_allclose(expected, measured, atol=1e-4)


def test_the_lens_is_found_among_wrong_matches():
    tracks, truth = exact(np.zeros(10), points=60)
    targets, pinhole = tracks.targets.copy(), 0.3 * np.eye(LENS_SIZE)[0]
    targets[:, :, ::6] += np.random.default_rng(1).normal(0, 0.1, targets[:, :, ::6].shape)
    prior = Prior(pinhole, fitting.DEVIATIONS)
    found = fitting.search_lens(replace(tracks, targets=targets), truth._replace(lens=pinhole), prior)
    np.testing.assert_allclose(found.estimate.lens, LENS, atol=0.01)


def test_without_matches_the_prior_stands():
    tracks, truth = exact(np.zeros(6))
    prior = Prior(np.zeros(LENS_SIZE), fitting.DEVIATIONS)
    found = adjust(replace(tracks, weights=0 * tracks.weights), truth, prior, (0.1,), 3)
    np.testing.assert_allclose(found.estimate.lens, 0, atol=1e-3)
    np.testing.assert_allclose(found.deviations, fitting.DEVIATIONS, rtol=0.01)


@pytest.mark.parametrize("count", [20, 100])
def test_a_zoom_is_followed_from_window_to_window(count):
    zooms = np.interp(np.linspace(0, 1, count), (0.2, 0.7, 0.8, 0.9), (0, 0.4, 0.4, 0.1))
    tracks, truth = exact(zooms, points=60)
    found, gain = fitting.fit_zoom(tracks, truth._replace(zooms=0 * zooms), np.zeros(LENS_SIZE), False)
    assert gain > 0.9
    np.testing.assert_allclose(found.zooms, zooms, atol=0.01)


def test_a_target_that_has_run_away_is_left_out():
    tracks, _ = exact(np.zeros(5))
    tracks.targets[2, 1, 7] = 1e20
    moved = tracks.through(lambda points, _: 2 * points)
    assert (moved.weights != tracks.weights).sum() == 1 and moved.weights[2, 1, 7] == 0


def test_a_stretch_whose_depths_are_reversed_is_righted():
    zooms = np.interp(range(24), (4, 12), (0, 0.3))
    tracks, truth = exact(zooms, lens=0.6 * np.eye(LENS_SIZE)[0], points=60, step=0.01)
    start = fitting._reversed_within(truth, np.arange(24) < 12)
    stuck = adjust(tracks, start, Prior(truth.lens, 0 * fitting.DEVIATIONS, 0.01), (0.2, 0.06), 10)
    assert np.abs(stuck.estimate.zooms - zooms).max() > 0.02
    found, _ = fitting.fit_zoom(tracks, stuck.estimate, truth.lens, True)
    np.testing.assert_allclose(found.zooms, zooms, atol=0.005)
