"""The network's layers for tracking, on (N, H, W, C) maps, with no gradients.

Each may end in a ReLU, and then in the sum with an `addend` of its output's shape. They are native on the
CPU alone: on a GPU the twins call cuDNN.
"""

import functools
from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn import functional

from droid_slam.kernels import probes
from droid_slam.kernels.dispatch import Kernel
from droid_slam.kernels.native import Backend

_NARROW_PANEL, _WIDE_PANEL = 8, 16  # output channels that the native code computes at once
_EPSILON = 1e-5
# Winograd's F(4x4, 3x3) at the points 0, 1, -1, 2, -2 and infinity, times 24.
_SPREAD_TAPS = ((6, 0, 0), (-4, -4, -4), (-4, 4, -4), (1, 2, 4), (1, -2, 4), (0, 0, 24))


class Convolution:
    """Fixed (O, I, K, K) weights with K odd, an optional (O,) bias, and zeros around the map."""

    def __init__(
        self, weight: Tensor, bias: Tensor | None = None, stride: int = 1, relu: bool = False
    ) -> None:
        self.weight = weight.detach().contiguous(memory_format=torch.channels_last)
        self.bias = None if bias is None else bias.detach()
        self.stride, self.relu = stride, relu

    def __call__(self, maps: Tensor, addend: Tensor | None = None) -> Tensor:
        return CONVOLVE.on(maps)(self, maps, addend)

    @functools.cached_property
    def packed(self) -> tuple[Tensor, Tensor]:
        """(panels, taps, I, panel) weights and their bias, with zeros for the last panel's spare outputs."""
        weight, (outputs, inputs, side, _) = self.weight.flatten(2), self.weight.shape
        if side == 3 and self.stride == 1 and inputs % _NARROW_PANEL == 0:
            spread = weight.new_tensor(_SPREAD_TAPS) / 24
            both_ways = spread[:, None, :, None] * spread[None, :, None, :]
            weight = weight @ both_ways.view(-1, side**2).T
        spare = -outputs % _NARROW_PANEL
        panel = _NARROW_PANEL if (outputs + spare) % _WIDE_PANEL else _WIDE_PANEL
        panels = functional.pad(weight, (0, 0, 0, 0, 0, spare)).unflatten(0, (-1, panel)).permute(0, 3, 2, 1)
        bias = weight.new_zeros(outputs) if self.bias is None else self.bias
        return panels.contiguous(), functional.pad(bias, (0, spare))


def instance_norm(maps: Tensor, relu: bool, addend: Tensor | None = None) -> Tensor:
    """Give each channel of each map zero mean and unit variance. `maps` may be overwritten."""
    run = INSTANCE_NORM.twin if maps.shape[3] % _NARROW_PANEL else INSTANCE_NORM.on(maps)
    return run(maps, relu, addend)


def _ended(channels_first: Tensor, relu: bool, addend: Tensor | None) -> Tensor:
    maps = (channels_first.relu_() if relu else channels_first).permute(0, 2, 3, 1)
    return maps if addend is None else maps.add_(addend)


def _convolve_twin(layer: Convolution, maps: Tensor, addend: Tensor | None) -> Tensor:
    # Contiguous, because convolutions on MPS misread a view with gaps.
    inputs, padding = maps.contiguous().permute(0, 3, 1, 2), layer.weight.shape[2] // 2
    return _ended(
        functional.conv2d(inputs, layer.weight, layer.bias, layer.stride, padding), layer.relu, addend
    )


def _convolve_native(backend: Backend, layer: Convolution, maps: Tensor, addend: Tensor | None) -> Tensor:
    (weights, bias), (outputs, _, side, _), stride = layer.packed, layer.weight.shape, layer.stride
    count, height, width, _ = maps.shape
    result, spare = (
        backend.empty(count, -(-height // stride), -(-width // stride), len(bias)),
        len(bias) - outputs,
    )
    if spare and addend is not None:
        addend = functional.pad(addend, (0, spare))
    backend.call("convolve", maps, weights, bias, side, stride, layer.relu, addend, result)
    return result[..., :outputs] if spare else result


def _instance_norm_twin(maps: Tensor, relu: bool, addend: Tensor | None) -> Tensor:
    # One group per channel is instance norm, and unlike `instance_norm` it keeps channels-last.
    return _ended(functional.group_norm(maps.permute(0, 3, 1, 2), maps.shape[3], eps=_EPSILON), relu, addend)


def _instance_norm_native(backend: Backend, maps: Tensor, relu: bool, addend: Tensor | None) -> Tensor:
    maps = maps.contiguous()
    backend.call("instance_norm", maps, _EPSILON, relu, addend)
    return maps


def _probe_convolve(run: Callable[..., Tensor], device: torch.device) -> list[Tensor]:
    maps, weight = (
        (probes.uniform(*shape) - 0.5).to(device)
        for shape in ((2, probes.HEIGHT, probes.WIDTH, 8), (16, 8, 3, 3))
    )
    return [run(Convolution(weight, stride=stride), maps, None) for stride in (1, 2)]


def _probe_instance_norm(run: Callable[..., Tensor], device: torch.device) -> list[Tensor]:
    return [run(probes.uniform(2, probes.HEIGHT, probes.WIDTH, 8).to(device), True, None)]


CONVOLVE = Kernel("convolve", _convolve_native, _convolve_twin, _probe_convolve, cpu_only=True)
INSTANCE_NORM = Kernel(
    "instance_norm", _instance_norm_native, _instance_norm_twin, _probe_instance_norm, cpu_only=True
)
