import torch

from droid_slam.geometry import se3
from droid_slam.geometry.projection import pixel_grid, reproject
from droid_slam.kernels.shutter import ADD_SKEW, add_skew

GRID = (7, 9)
INTRINSICS = torch.tensor([10.0, 11.0, 4.2, 3.0])


def test_native_matches_twin(compiled):
    generator = torch.Generator().manual_seed(0)
    coords = 14 * torch.rand(3, *GRID, 2, generator=generator) - 3
    coords[0, 1, 1], coords[1, 2, 2] = torch.nan, torch.inf
    arguments = torch.randn(3, 2, 6, generator=generator), INTRINSICS, (0.02, -0.03)
    expected = ADD_SKEW.twin(coords, *arguments)
    torch.testing.assert_close(compiled(ADD_SKEW)(coords.clone(), *arguments), expected, equal_nan=True)


def test_a_row_is_seen_from_where_the_camera_was_at_its_time():
    twist, readout, row = torch.tensor([0.3, -0.2, 0.4, 0.5, -0.3, 0.6]), 0.02, 6
    delay = readout * (row - INTRINSICS[3]) / GRID[0]
    poses = torch.stack([se3.identity(), se3.exp(delay * twist)])
    expected = reproject(poses, torch.ones(2, *GRID), INTRINSICS, torch.tensor([0]), torch.tensor([1]))[0]
    velocities = torch.stack([torch.zeros(6), twist])[None]
    skewed = add_skew(pixel_grid(*GRID)[None], velocities, INTRINSICS, (0, readout))
    assert (skewed - pixel_grid(*GRID))[0, row].abs().max() > 0.05
    torch.testing.assert_close(skewed[0, row], expected[0, row], atol=1e-3, rtol=0)
