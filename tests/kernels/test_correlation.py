import pytest
import torch
from kernels import inputs
from torch.nn import functional
from torch.testing import assert_close

from droid_slam import kernels
from droid_slam.errors import InputError
from droid_slam.kernels.correlation import LOOKUP, LOOKUP_VOLUMES


def wild_coords(edges, height, width):
    """In and around the map, with whole numbers, huge values and non-finite ones among them."""
    coords = torch.rand(edges, height, width, 2) * torch.tensor([width + 12, height + 12]) - 6
    special = [
        torch.nan,
        1,
        1,
        torch.inf,
        -torch.inf,
        0,
        3e38,
        2,
        2,
        -5e9,
        0,
        0,
        width - 1,
        height - 1,
        -4,
        -4,
    ]
    count = min(len(special), coords.numel() // 2)
    coords.view(-1)[2 : 2 + count] = torch.tensor(special[:count])
    coords[-1, -1, -1] = torch.tensor([width + 0.5, height - 0.5])  # reads the very end of the arrays
    coords[0, 0, 0] = -0.5  # and their very start
    return coords


def test_the_twin_samples_pooled_volumes_in_the_published_channel_order():
    source, target = torch.randn(2, 1, 9, 11, 5, dtype=torch.float64)
    coords = torch.rand(1, 9, 11, 2, dtype=torch.float64) * 16 - 3
    volume = torch.einsum("ehwc,eyxc->hweyx", source, target).flatten(0, 1) / 16
    offsets = torch.cartesian_prod(torch.arange(-3, 4), torch.arange(-3, 4))
    expected = []
    for level in range(4):
        at = coords.view(-1, 1, 1, 2) / 2**level + offsets
        grid = (2 * at + 1) / torch.tensor(volume.shape[:1:-1]) - 1
        expected.append(functional.grid_sample(volume, grid, align_corners=False).view(1, 9, 11, 49))
        volume = functional.avg_pool2d(volume, 2) if level < 3 else None
    assert_close(
        kernels.lookup_volumes(kernels.volume_pyramid(source, target), coords), torch.cat(expected, -1)
    )


@pytest.mark.parametrize(
    ("height", "width", "channels", "dtype"),
    [
        (1, 1, 1, torch.float32),
        (3, 5, 128, torch.float32),
        (9, 11, 32, torch.float32),
        (2, 17, 37, torch.float32),
        (5, 3, 64, torch.float16),
        (8, 9, 20, torch.float16),
    ],
)
def test_lookup_matches_its_twin(compiled, height, width, channels, dtype):
    features = torch.randn(2, height, width, channels).to(dtype)
    pyramid = kernels.feature_pyramid(torch.randn(3, height, width, channels).to(dtype))
    arguments = (features, pyramid, *inputs.indices([(0, 0), (1, 2)]), wild_coords(2, height, width))
    samples = compiled(LOOKUP)(*arguments)
    assert_close(samples, LOOKUP.twin(*arguments))
    assert samples.isfinite().all() and samples.any()


def test_lookup_reads_every_kind_of_half_precision_number(compiled):
    values = torch.tensor([0, 6e-8, -3e-5, 6.2e-5, -1.001, 65504], dtype=torch.float16)
    pyramid = kernels.feature_pyramid(values.view(-1, 1, 1, 1))
    frames, features = torch.arange(len(values)), torch.full_like(pyramid[0], 16)
    samples = compiled(LOOKUP)(features, pyramid, frames, frames, torch.zeros(len(values), 1, 1, 2))
    assert samples[:, 0, 0, 24].equal(values.float())


@pytest.mark.parametrize("size", [(1, 1), (3, 5), (9, 17)])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float16])
def test_volume_lookup_and_its_gradient_match_the_twin(compiled, backend, cpu_backend, size, dtype):
    volumes = [v.to(dtype).requires_grad_() for v in kernels.volume_pyramid(*torch.randn(2, 2, *size, 8))]
    exact = [volume.detach().float().requires_grad_() for volume in volumes]
    coords = wild_coords(2, *size)
    run = kernels.lookup_volumes if backend is cpu_backend else compiled(LOOKUP_VOLUMES)
    samples, expected = run(volumes, coords), LOOKUP_VOLUMES.twin(exact, coords)
    assert_close(samples, expected)
    upstream = torch.randn(2, 196, *size).permute(0, 2, 3, 1)
    samples.backward(upstream)
    expected.backward(upstream)
    for volume, twin in zip(volumes, exact, strict=True):
        if volume.numel():
            assert_close(volume.grad, twin.grad.to(dtype))


def test_no_edges(compiled):
    features, coords = torch.randn(1, 3, 5, 8), torch.zeros(0, 3, 5, 2)
    arguments = (features, kernels.feature_pyramid(features), *inputs.indices([]), coords)
    volumes = kernels.volume_pyramid(features[:0], features[:0])
    for kernel, given in ((LOOKUP, arguments), (LOOKUP_VOLUMES, (volumes, coords))):
        assert compiled(kernel)(*given).shape == kernel.twin(*given).shape == (0, 3, 5, 196)


def test_a_frame_out_of_range_is_never_read(compiled, backend, cpu_backend):
    features = torch.randn(2, 2, 2, 8)
    pyramid, coords = kernels.feature_pyramid(features[:1]), torch.zeros(2, 2, 2, 2)
    arguments = (features, pyramid, *inputs.indices([(1, 1), (2, 0)]), coords)
    if backend is cpu_backend:
        with pytest.raises(InputError, match="names frame"):
            compiled(LOOKUP)(*arguments)
    else:
        assert compiled(LOOKUP)(*arguments).isnan().all()
