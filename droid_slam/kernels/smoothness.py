"""Medians and typical values of (N, H, W) disparities."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn import functional

from droid_slam.kernels import probes
from droid_slam.kernels.bundle_twin import MIN_DISPARITY
from droid_slam.kernels.dispatch import Kernel
from droid_slam.kernels.native import Backend


def typical_disparities(disps: Tensor) -> Tensor:
    """(N,): the mean of each map, less its nearest tenth, which may be wild."""
    return TYPICAL_DISPARITIES.on(disps)(disps)


def median_prior(disps: Tensor, trust: Tensor, rows: Tensor, strength: float) -> tuple[Tensor, Tensor]:
    """For the (K,) `rows`: their (K, H, W) neighbourhood medians, and the weight of a pull towards those.

    That is `strength` times the (N, H, W) `trust`, for disparities relative to the typical one.
    """
    return MEDIAN_PRIOR.on(disps)(disps, trust, rows, strength)


def _median_of_three(a: Tensor, b: Tensor, c: Tensor) -> Tensor:
    return c.clamp(torch.minimum(a, b), torch.maximum(a, b))


def neighbourhood_median(maps: Tensor) -> Tensor:
    """(N, H, W): the median of the three rows' medians around each cell."""
    # Reflected, so that the border, where no patch fits, follows the cells inside it.
    padded = functional.pad(maps[None], (1, 1, 1, 1), mode="reflect")[0]
    rows = _median_of_three(padded[..., :-2], padded[..., 1:-1], padded[..., 2:])
    return _median_of_three(rows[:, :-2], rows[:, 1:-1], rows[:, 2:])


def _typical_twin(disps: Tensor) -> Tensor:
    sample = disps[:, ::2, ::2].flatten(1)
    return sample.topk(sample.shape[1] * 9 // 10, largest=False, sorted=False).values.mean(1)


def _typical_native(backend: Backend, disps: Tensor) -> Tensor:
    typical = backend.empty(len(disps))
    backend.call("typical_disparities", disps, typical)
    return typical


def _prior_twin(disps: Tensor, trust: Tensor, rows: Tensor, strength: float) -> tuple[Tensor, Tensor]:
    chosen = disps[rows]
    weight = strength / _typical_twin(chosen)[:, None, None] ** 2 * trust[rows]
    return neighbourhood_median(chosen).clamp_(min=MIN_DISPARITY), weight


def _prior_native(
    backend: Backend, disps: Tensor, trust: Tensor, rows: Tensor, strength: float
) -> tuple[Tensor, Tensor]:
    prior, weight = (backend.empty(len(rows), *disps.shape[1:]) for _ in range(2))
    backend.call("median_prior", disps, trust, rows, strength, prior, weight)
    return prior, weight


def _probe_typical(run: Callable[..., Tensor], device: torch.device) -> list[Tensor]:
    return [run(probes.scene(device)[1])]


def _probe_prior(run: Callable[..., tuple[Tensor, Tensor]], device: torch.device) -> tuple[Tensor, Tensor]:
    disps = probes.scene(device)[1]
    return run(disps - 0.8, disps.flip(0), torch.tensor([3, 1], device=device), 0.1)


TYPICAL_DISPARITIES = Kernel("typical_disparity", _typical_native, _typical_twin, _probe_typical)
MEDIAN_PRIOR = Kernel("median_prior", _prior_native, _prior_twin, _probe_prior)
