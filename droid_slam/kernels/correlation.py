"""Correlation between two frames' features, sampled in a window around each correspondence."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from droid_slam.errors import InputError
from droid_slam.kernels import probes
from droid_slam.kernels.dispatch import Kernel
from droid_slam.kernels.native import Backend

LEVELS = 4
RADIUS = 3
WINDOW = 2 * RADIUS + 1
CHANNELS = LEVELS * WINDOW**2
SCALE = 1 / 16

_FAR_OUTSIDE = 1e6
_TWIN_BATCH_PRODUCTS = 1 << 22


def feature_pyramid(features: Tensor) -> list[Tensor]:
    """Average features (N, H, W, C) over 2x2 blocks, 0 to 3 times. Late levels may be empty."""
    pyramid = [features.contiguous()]
    for _ in range(LEVELS - 1):
        level = pyramid[-1]
        rows = level[:, :-1:2] + level[:, 1::2]
        pyramid.append((rows[:, :, :-1:2] + rows[:, :, 1::2]) / 4)
    return pyramid


def volume_pyramid(source: Tensor, target: Tensor) -> list[Tensor]:
    """Correlate source (E, H, W, C) with each level of target: four volumes (E, H, W, Hl, Wl)."""
    return _correlate(source, feature_pyramid(target))


def lookup_volumes(volumes: Sequence[Tensor], coords: Tensor) -> Tensor:
    """Sample a `volume_pyramid` around coords (E, H, W, 2), in cells: (E, H, W, 196).

    Channel 49 l + 7 (dx + 3) + (dy + 3) holds level l at coords / 2^l + (dx, dy): bilinear, and zero
    outside the map or where coords are not finite. Differentiable with respect to the volumes alone.
    """
    _check_levels(volumes)
    if coords.dtype != torch.float32 or volumes[0].dtype not in _volume_types(coords.device):
        return LOOKUP_VOLUMES.twin(volumes, coords)
    return LOOKUP_VOLUMES.on(coords)(volumes, coords)


def lookup(features: Tensor, pyramid: Sequence[Tensor], ii: Tensor, jj: Tensor, coords: Tensor) -> Tensor:
    """`lookup_volumes` between features[ii] and frames jj of a `feature_pyramid`, with no stored volume.

    `features` (N, H, W, C) and the pyramid are both float32 or both float16. The result
    (E, H, W, 196) is float32 and has no gradient.
    """
    _check_levels(pyramid)
    return LOOKUP.on(coords)(features, pyramid, ii, jj, coords)


def _volume_types(device: torch.device) -> tuple[torch.dtype, ...]:
    """Those that the native kernels read."""
    return (torch.float32, torch.float16) if device.type == "cuda" else (torch.float32,)


def _check_levels(levels: Sequence[Tensor]) -> None:
    if len(levels) != LEVELS:
        raise InputError(f"A pyramid has {LEVELS} levels, not {len(levels)}.")


def _correlate(source: Tensor, levels: Sequence[Tensor]) -> list[Tensor]:
    rows = source.flatten(1, 2) * SCALE
    return [(rows @ level.flatten(1, 2).mT).view(*source.shape[:3], *level.shape[1:3]) for level in levels]


def _lookup_volumes_twin(volumes: Sequence[Tensor], coords: Tensor) -> Tensor:
    coords = coords.detach().nan_to_num(-_FAR_OUTSIDE).clamp(-_FAR_OUTSIDE, _FAR_OUTSIDE)
    offsets = torch.arange(-RADIUS, RADIUS + 2, device=coords.device)
    levels = []
    for level, volume in enumerate(volumes):
        height, width = volume.shape[-2:]
        if height * width == 0:
            levels.append(coords.new_zeros(*coords.shape[:3], WINDOW**2))
            continue
        centre = coords / 2**level
        corner = centre.floor()
        fraction_x, fraction_y = (centre - corner)[..., None, None].unbind(-3)
        x = corner[..., 0, None, None].long() + offsets[:, None]
        y = corner[..., 1, None, None].long() + offsets
        inside = (x >= 0) & (x < width) & (y >= 0) & (y < height)
        index = y.clamp(0, height - 1) * width + x.clamp(0, width - 1)
        window = volume.flatten(-2).gather(-1, index.flatten(-2)).view_as(index)
        window = window.where(inside, 0).to(coords.dtype)
        window = window[..., :-1, :].lerp(window[..., 1:, :], fraction_x)
        levels.append(window[..., :-1].lerp(window[..., 1:], fraction_y).flatten(-2))
    return torch.cat(levels, -1)


@torch.no_grad()
def _lookup_twin(
    features: Tensor, pyramid: Sequence[Tensor], ii: Tensor, jj: Tensor, coords: Tensor
) -> Tensor:
    """Builds the volumes of a few edges at a time."""
    products = features.shape[1:3].numel() * pyramid[0].shape[1:3].numel()
    batch = max(1, _TWIN_BATCH_PRODUCTS // max(1, products))
    samples = coords.new_empty(*coords.shape[:3], CHANNELS)
    for start in range(0, len(ii), batch):
        edges = slice(start, start + batch)
        levels = [level[jj[edges]].to(coords.dtype) for level in pyramid]
        volumes = _correlate(features[ii[edges]].to(coords.dtype), levels)
        samples[edges] = _lookup_volumes_twin(volumes, coords[edges])
    return samples


def _lookup_native(
    backend: Backend, features: Tensor, pyramid: Sequence[Tensor], ii: Tensor, jj: Tensor, coords: Tensor
) -> Tensor:
    samples = backend.empty(*coords.shape[:3], CHANNELS)
    backend.call("lookup", features, list(pyramid), ii, jj, coords, samples)
    return samples


class _NativeVolumeLookup(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, backend: Backend, coords: Tensor, *volumes: Tensor) -> Tensor:
        samples = backend.empty(*coords.shape[:3], CHANNELS)
        backend.call("lookup_volumes", list(volumes), coords, samples)
        ctx.save_for_backward(coords)
        ctx.backend, ctx.layouts = backend, [(volume.shape, volume.dtype) for volume in volumes]
        return samples

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, by_samples: Tensor) -> tuple[Tensor | None, ...]:
        by_volumes = [ctx.backend.empty(*shape, dtype=dtype) for shape, dtype in ctx.layouts]
        ctx.backend.call("lookup_volumes_backward", by_volumes, *ctx.saved_tensors, by_samples)
        return None, None, *by_volumes


def _lookup_volumes_native(backend: Backend, volumes: Sequence[Tensor], coords: Tensor) -> Tensor:
    return _NativeVolumeLookup.apply(backend, coords.detach(), *volumes)


def _probe_lookup(run: Callable[..., Tensor], device: torch.device) -> list[Tensor]:
    features = probes.uniform(probes.FRAMES, probes.HEIGHT, probes.WIDTH, 40) - 0.5
    ii, jj = probes.edges(device)
    outputs = []
    for dtype in (torch.float32, torch.float16):
        pyramid = [level.to(device, dtype) for level in feature_pyramid(features)]
        outputs.append(run(pyramid[0], pyramid, ii[:2], jj[:2], probes.coords(2, device)))
    return outputs


def _probe_lookup_volumes(run: Callable[..., Tensor], device: torch.device) -> list[Tensor]:
    features = 4 * probes.uniform(2, probes.HEIGHT, probes.WIDTH, 4) - 2
    rounded = [volume.half() for volume in volume_pyramid(features[:1], features[1:])]
    outputs = []
    for dtype in (torch.float32, _volume_types(device)[-1]):
        volumes = [volume.to(device, dtype).requires_grad_() for volume in rounded]
        samples = run(volumes, probes.coords(1, device))
        by_samples = probes.uniform(*samples.shape).to(device)
        outputs += [samples.detach(), *torch.autograd.grad(samples, volumes, by_samples)]
    return outputs


LOOKUP = Kernel("lookup", _lookup_native, _lookup_twin, _probe_lookup)
LOOKUP_VOLUMES = Kernel("lookup_volumes", _lookup_volumes_native, _lookup_volumes_twin, _probe_lookup_volumes)
