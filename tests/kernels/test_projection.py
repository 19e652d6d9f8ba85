import pytest
import torch
from kernels import inputs
from torch.testing import assert_close

from droid_slam.errors import InputError
from droid_slam.geometry import se3
from droid_slam.kernels.projection import DEPTH_FILTER, FRAME_DISTANCE, REPROJECT

SIZES = [(1, 1), (3, 5), (8, 16), (13, 23)]
CAMERA = torch.tensor([10.0, 10.0, 4.0, 3.0])


@pytest.fixture(params=["native", "twin"])
def either(request, compiled):
    return compiled if request.param == "native" else lambda kernel: kernel.twin


def shifted(*translations):
    poses = se3.identity(len(translations))
    poses[:, :3] = torch.tensor(translations)
    return poses


@pytest.mark.parametrize("size", SIZES)
def test_reprojection_matches_its_twin(compiled, size):
    poses, disps, intrinsics = inputs.scene(5, *size, motion=0.5)
    disps[3, 0, 0] = torch.nan
    arguments = (poses, disps, intrinsics, *inputs.indices(inputs.EDGES), inputs.BASELINE)
    (coords, valid), (twin_coords, twin_valid) = compiled(REPROJECT)(*arguments), REPROJECT.twin(*arguments)
    assert_close(coords, twin_coords, rtol=1e-4, atol=1e-3, equal_nan=True)
    assert valid.equal(twin_valid)
    assert valid.any() and not valid.all()


def test_reprojection_at_the_depth_thresholds(either):
    poses = shifted((0.0, 0, 0), (1, 0, -0.79), (1, 0, -0.81), (1, 0, -0.91))
    edges = inputs.indices([(0, 1), (0, 2), (0, 3), (0, 0)])
    coords, valid = either(REPROJECT)(poses, torch.ones(4, 6, 8), CAMERA, *edges, 0.2)
    assert_close(coords[:, 3, 4, 0], 4 + 10 * torch.tensor([1 / 0.21, 1 / 0.19, 1, -0.2]))
    assert valid[:, 3, 4].tolist() == [True, False, False, True]


@pytest.mark.parametrize("size", SIZES)
def test_frame_distance_matches_its_twin(compiled, size):
    arguments = (*inputs.scene(5, *size, motion=0.3), *inputs.indices(inputs.EDGES), 0.3)
    assert_close(compiled(FRAME_DISTANCE)(*arguments), FRAME_DISTANCE.twin(*arguments), rtol=1e-4, atol=1e-4)


def test_frame_distance_of_known_motions(either):
    poses = shifted((0.0, 0, 0), (0.3, 0.4, 0), (0, 0, -0.8), (0, 0, 0))
    poses[3, 3:] = torch.tensor([0.0, 0, 1, 0])  # half a turn about the optical axis
    edges = inputs.indices([(0, 1), (0, 2), (0, 3)])
    distances = either(FRAME_DISTANCE)(poses, torch.ones(4, 1, 1), CAMERA, *edges, 0.3)
    assert_close(distances, torch.tensor([5, 1000, 0.3 * 10]))


@pytest.mark.parametrize(("hidden", "far"), [(4, False), (6, True)])
def test_frames_are_far_apart_when_a_quarter_is_hidden(either, hidden, far):
    disps = torch.ones(2, 1, 20)
    disps[0, 0, :hidden] = 10
    distance = either(FRAME_DISTANCE)(
        shifted((0.0, 0, 0), (0, 0, -0.1)), disps, CAMERA, *inputs.indices([0, 1]), 0.3
    )
    assert (distance.item() == 1000) == far


@pytest.mark.parametrize("size", SIZES)
def test_depth_filter_matches_its_twin(compiled, size):
    poses, disps, intrinsics = inputs.scene(5, *size)
    disps[0, 0, 0], disps[1, -1, -1], disps[4, 0, -1] = torch.nan, 0, torch.inf
    neighbours = torch.tensor([[1, 2, 3], [4, -1, 0], [-1, -1, -1], [0, 1, 2]])
    arguments = (poses, disps, intrinsics, torch.tensor([0, 1, 2, 4]), neighbours, 0.1)
    assert_close(compiled(DEPTH_FILTER)(*arguments), DEPTH_FILTER.twin(*arguments))


def test_depth_filter_counts_the_neighbours_that_see_the_same_wall(either):
    poses = shifted((0.0, 0, 0), (0.7, 0, 0), (0, 0, 1), (0, 0, 1))
    disps = 1 / torch.tensor([2, 2, 3 * 1.04, 3 * 1.06])[:, None, None].expand(4, 6, 8)
    counts = either(DEPTH_FILTER)(
        poses, disps, CAMERA, torch.tensor([0]), torch.tensor([[1, 2, 3, -1]]), 0.05
    )
    assert counts[0, 3].tolist() == [2, 2, 2, 2, 2, 1, 1, 1]


def test_no_edges(either):
    scene, (ii, jj) = inputs.scene(2, 3, 5), inputs.indices([])
    assert either(REPROJECT)(*scene, ii, jj, 0.0)[0].shape == (0, 3, 5, 2)
    assert either(FRAME_DISTANCE)(*scene, ii, jj, 0.3).shape == (0,)
    assert either(DEPTH_FILTER)(*scene, ii, ii.view(0, 2), 0.1).shape == (0, 3, 5)
    assert not either(DEPTH_FILTER)(*scene, torch.tensor([1]), ii.view(1, 0), 0.1).any()


@pytest.mark.parametrize("frame", [-2, 2])
def test_a_frame_out_of_range_is_never_read(compiled, backend, cpu_backend, frame):
    scene, (ii, jj) = inputs.scene(2, 3, 5), inputs.indices([(0, frame), (frame, 0)])
    calls = [
        lambda: compiled(REPROJECT)(*scene, ii, jj, 0.0)[0].isnan(),
        lambda: compiled(FRAME_DISTANCE)(*scene, ii, jj, 0.3).isnan(),
        lambda: compiled(DEPTH_FILTER)(*scene, ii, jj[:, None], 0.1) == 0,
    ]
    for call in calls:
        if backend is cpu_backend:
            with pytest.raises(InputError, match=f"names frame {frame}, but there are 2"):
                call()
        else:
            assert call().all()
