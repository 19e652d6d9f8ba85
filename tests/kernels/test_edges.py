"""The kernels around an edge's matches and a keyframe's disparities, and resampling."""

import cv2
import numpy as np
import pytest
import torch

from droid_slam.errors import InputError
from droid_slam.geometry import se3
from droid_slam.geometry.projection import pixel_grid
from droid_slam.kernels.matches import MATCH_ERRORS, WEIGH_MATCHES
from droid_slam.kernels.measure import MEASURE_PATCHES, EdgeViews, Geometry, measure_patches
from droid_slam.kernels.planes import FIT_PLANES
from droid_slam.kernels.resample import RESAMPLE, resample
from droid_slam.kernels.smoothness import MEDIAN_PRIOR, TYPICAL_DISPARITIES

GRID, DENSITY = (9, 11), 8


def texture(*shape):
    fine = np.random.default_rng(0).normal(size=shape)
    return (128 + 200 * cv2.GaussianBlur(fine, (0, 0), 1.5)).clip(0, 255).astype(np.uint8)


def sliding_camera(velocities=None):
    """A wall whose image moves by four pixels, where the geometry expects three."""
    wide = torch.from_numpy(texture(DENSITY * GRID[0], DENSITY * GRID[1] + 4))
    poses = se3.identity(2)
    poses[1, 0] = -3 / DENSITY / 10
    ends, ones = torch.tensor([[0, 1], [1, 0]]), torch.ones(2, *GRID)
    intrinsics = torch.tensor([10.0, 10, 5, 4])
    geometry = Geometry(poses, ones, intrinsics, 0.0, ones.clone(), *ends, velocities, (0.1, 0.2))
    return geometry, wide[:, :-4], wide[:, 4:]


def test_patches_correct_the_geometry_and_are_counted():
    geometry, before, after = sliding_camera()
    geometry.trust[1, :, 5:] = 0
    targets, _, counts = measure_patches(
        geometry, [EdgeViews(before, after), EdgeViews(after, before)], 3.0, 1
    )
    flow = DENSITY * (targets - pixel_grid(*GRID))[:, 2:, 2:]
    assert torch.allclose(flow[0], torch.tensor([-4.0, 0]), atol=0.1)
    assert counts.tolist() == [[80, 80], [32, 32]]


@pytest.mark.parametrize("stride", [1, 2, 3])
def test_measuring_matches_its_twin(cpu_backend, stride):
    geometry, before, after = sliding_camera(0.05 * torch.randn(2, 2, 6))
    geometry.trust.uniform_()
    usable, grid = (torch.rand(2, *GRID) > 0.2).float(), pixel_grid(*GRID)
    start, guess = grid + torch.tensor([0.4, 0]), torch.cat([grid + 0.5, torch.rand(*GRID, 2)], -1)
    start[4, 4] = 1e30
    edges = [EdgeViews(before, after, *usable, None, guess), EdgeViews(after, before, start=start)]
    got = MEASURE_PATCHES.compiled(cpu_backend, geometry, edges, 3.0, stride)
    assert got.counts.min() > 0
    torch.testing.assert_close(got, MEASURE_PATCHES.twin(geometry, edges, 3.0, stride), atol=1e-4, rtol=0)


def test_images_of_two_sizes_are_refused(cpu_backend):
    geometry, before, after = sliding_camera()
    with pytest.raises(InputError, match="target must have shape"):
        measure_patches(geometry, [EdgeViews(before, after), EdgeViews(after, before[:-1])], 3.0, 1)


@pytest.mark.parametrize("both_ends", [False, True])
def test_weights_and_errors_match_their_twins(compiled, both_ends):
    ii, jj, trust = torch.tensor([0, 1, 2, 0]), torch.tensor([1, 2, 0, 0]), torch.rand(3, *GRID)
    trust[0] = 1
    information, targets = torch.rand(4, *GRID, 3), 20 * torch.rand(4, *GRID, 2) - 5
    targets[0, 0, :3, 0], information[1, 1] = torch.tensor([torch.nan, torch.inf, 2.5]), 0
    arguments = targets, trust, ii, jj, both_ends, 0.5
    expected = WEIGH_MATCHES.twin(information.clone(), *arguments)
    torch.testing.assert_close(compiled(WEIGH_MATCHES)(information.clone(), *arguments), expected)
    arguments = targets, information, targets.nan_to_num(0, 0) + torch.randn_like(targets), trust[jj] > 0.1
    torch.testing.assert_close(compiled(MATCH_ERRORS)(*arguments), MATCH_ERRORS.twin(*arguments))


@pytest.mark.parametrize("grid", [(2, 3), (9, 11), (30, 40)])
def test_the_median_prior_matches_its_twin(compiled, grid):
    arguments = torch.rand(4, *grid) - 0.1, torch.rand(4, *grid), torch.tensor([3, 0]), 0.01
    torch.testing.assert_close(
        compiled(MEDIAN_PRIOR)(*arguments), MEDIAN_PRIOR.twin(*arguments), rtol=1e-4, atol=0
    )


def test_a_few_wild_disparities_do_not_count(compiled):
    disps = torch.full((1, 20, 20), 2.0)
    disps[0, 0, :8:2] = torch.tensor([1e6, torch.nan, torch.inf, 50])
    assert compiled(TYPICAL_DISPARITIES)(disps).tolist() == [2]


def test_typical_disparities_match_their_twin_with_ties_and_either_sign(compiled):
    disps = (4 * torch.randn(6, *GRID)).round() + torch.linspace(-9, 9, 6)[:, None, None]
    torch.testing.assert_close(compiled(TYPICAL_DISPARITIES)(disps), TYPICAL_DISPARITIES.twin(disps))


def test_a_frame_out_of_range_is_never_read(compiled, backend, cpu_backend):
    maps, ends = torch.ones(2, *GRID), torch.tensor([2])
    for run in (
        lambda: compiled(MEDIAN_PRIOR)(maps, maps, ends, 0.1)[0],
        lambda: compiled(WEIGH_MATCHES)(
            torch.ones(1, *GRID, 3), torch.ones(1, *GRID, 2), maps, ends - 2, ends, True, 1.0
        ),
    ):
        if backend is cpu_backend:
            with pytest.raises(InputError, match="names frame 2"):
                run()
        else:
            assert run().isnan().all()


@pytest.mark.parametrize("grid", [(2, 3), (9, 11), (30, 40)])
def test_planes_match_their_twin(cpu_backend, grid):
    disps, weights = 0.5 + torch.rand(3, *grid), torch.rand(3, *grid) ** 8 + 1e-5
    got = FIT_PLANES.compiled(cpu_backend, disps, weights)
    torch.testing.assert_close(got, FIT_PLANES.twin(disps, weights), atol=1e-4, rtol=0)


@pytest.mark.parametrize("channels", [(), (3,)])
@pytest.mark.parametrize(("degrees", "zoom"), [(0, 1.0), (4, 1.3), (-7, 0.6), (30, 2.5), (180, 1.0)])
def test_resampling_matches_its_twin(cpu_backend, channels, degrees, zoom):
    image, warp = texture(61, 83, *channels), cv2.getRotationMatrix2D((40, 30), degrees, zoom)
    y, x = np.indices((59, 77))
    x, y = np.float32(np.tensordot(warp, [x, y, np.ones_like(x)], 1))
    x[20, 20:23] = np.nan, np.inf, -1e4
    expected = RESAMPLE.twin(*map(torch.from_numpy, (np.atleast_3d(image), x, y))).numpy()
    errors = np.atleast_3d(resample(image, x, y)) - expected.astype(int)
    assert np.abs(errors).max() <= 1
    assert abs(errors.mean()) < 0.05
