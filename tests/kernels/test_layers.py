import pytest
import torch

from droid_slam.errors import InputError
from droid_slam.kernels.layers import CONVOLVE, INSTANCE_NORM, Convolution, instance_norm


@pytest.mark.parametrize("size", [(1, 1), (9, 14), (16, 27)])
@pytest.mark.parametrize(
    ("inputs", "outputs", "side", "stride"),
    [
        (8, 8, 3, 1),
        (48, 32, 3, 1),
        (136, 4, 3, 1),
        (5, 19, 3, 1),
        (16, 48, 3, 2),
        (3, 8, 7, 2),
        (4, 16, 7, 1),
        (196, 24, 1, 1),
        (8, 16, 1, 2),
    ],
)
def test_convolution_matches_its_twin(cpu_backend, size, inputs, outputs, side, stride):
    maps, weight = (
        torch.randn(3, *size, inputs),
        torch.randn(outputs, inputs, side, side) / side / inputs**0.5,
    )
    plain, ended = Convolution(weight, stride=stride), Convolution(weight, torch.randn(outputs), stride, True)
    for layer, addend in ((plain, None), (ended, torch.randn(plain(maps).shape))):
        got = CONVOLVE.compiled(cpu_backend, layer, maps, addend)
        torch.testing.assert_close(got, CONVOLVE.twin(layer, maps, addend), atol=1e-4, rtol=0)


@pytest.mark.parametrize("channels", [5, 8, 48])
def test_instance_norm_matches_its_twin_far_from_zero(channels):
    maps = 300 + torch.randn(2, 9, 14, channels)
    for relu, addend in ((False, None), (True, torch.randn(maps.shape))):
        expected = INSTANCE_NORM.twin(maps.double(), relu, addend).float()
        tolerance = 1e-4 if channels % 8 == 0 else 0.05  # the twin's own, in float32
        torch.testing.assert_close(
            instance_norm(maps.clone(), relu, addend), expected, atol=tolerance, rtol=0
        )


def test_a_blank_map_is_normalised_to_zero():
    assert not instance_norm(torch.full((1, 6, 7, 16), 123.4), False).any()


def test_arguments_are_checked():
    layer = Convolution(torch.ones(8, 8, 3, 3))
    with pytest.raises(InputError, match="weights"):
        layer(torch.ones(1, 4, 4, 16))
    with pytest.raises(InputError, match="addend"):
        layer(torch.ones(1, 4, 4, 8), torch.ones(1, 4, 3, 8))
