"""The weights and errors of matches.

Throughout: `targets` are (E, H, W, 2) in cells, and `information` is their (E, H, W, 3) xx, yy and xy.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from droid_slam.kernels import probes
from droid_slam.kernels.dispatch import Kernel
from droid_slam.kernels.native import Backend

TINY = 1e-12
_EDGES_AT_ONCE = 64


def at_cells(maps: Tensor, coords: Tensor) -> Tensor:
    """(E, H, W): each of the (E, H, W) maps at the cells nearest to its (E, H, W, 2) coordinates."""
    height, width = maps.shape[1:]
    x, y = coords.nan_to_num().round_().flatten(1, 2).unbind(-1)
    nearest = (y.clamp(0, height - 1) * width + x.clamp(0, width - 1)).long()
    return maps.flatten(1).gather(1, nearest).view_as(maps)


def weigh_matches(
    information: Tensor, targets: Tensor, trust: Tensor, ii: Tensor, jj: Tensor, both_ends: bool, scale: float
) -> Tensor:
    """`information`, which may be overwritten, times `scale` and the (N, H, W) `trust` of frames `ii`.

    With `both_ends`, a match counts as little as the less trusted of its ends.
    """
    return WEIGH_MATCHES.on(information)(information, targets, trust, ii, jj, both_ends, scale)


def match_errors(
    targets: Tensor, information: Tensor, coords: Tensor, in_front: Tensor
) -> tuple[Tensor, Tensor]:
    """(E, H, W) squared distances from `coords` along the informed direction, up to 1; and their weights.

    A cell that is not `in_front` of the camera has the largest error.
    """
    return MATCH_ERRORS.on(targets)(targets, information, coords, in_front)


def _weigh_twin(
    information: Tensor, targets: Tensor, trust: Tensor, ii: Tensor, jj: Tensor, both_ends: bool, scale: float
) -> Tensor:
    for start in range(0, len(ii), _EDGES_AT_ONCE):
        some = slice(start, start + _EDGES_AT_ONCE)
        shares = trust[ii[some]]
        if both_ends:
            shares = shares.minimum(at_cells(trust[jj[some]], targets[some]))
        information[some] *= shares.mul_(scale)[..., None]
    return information


def _weigh_native(backend: Backend, information: Tensor, *others: object) -> Tensor:
    information = information.contiguous()
    backend.call("weigh_matches", information, *others)
    return information


def _errors_twin(
    targets: Tensor, information: Tensor, coords: Tensor, in_front: Tensor
) -> tuple[Tensor, Tensor]:
    (x, y), (xx, yy, xy) = (targets - coords).unbind(-1), information.unbind(-1)
    weight = (xx + yy).clamp_(min=TINY)
    squared = ((xx * x * x + yy * y * y + 2 * xy * x * y) / weight).nan_to_num_().clamp_(0, 1)
    return torch.where(in_front, squared, 1.0), weight


def _errors_native(backend: Backend, targets: Tensor, *others: Tensor) -> tuple[Tensor, Tensor]:
    squared, weight = backend.empty(*targets.shape[:3]), backend.empty(*targets.shape[:3])
    backend.call("match_errors", targets, *others, squared, weight)
    return squared, weight


def _probe_weigh(run: Callable[..., Tensor], device: torch.device) -> list[Tensor]:
    (ii, jj), trust = probes.edges(device), probes.uniform(probes.FRAMES, probes.HEIGHT, probes.WIDTH)
    trust[:2] = 1
    targets = probes.coords(len(ii), device)
    information = probes.uniform(*targets.shape[:3], 3).to(device)
    return [run(information.clone(), targets, trust.to(device), ii, jj, both, 0.5) for both in (False, True)]


def _probe_errors(run: Callable[..., tuple[Tensor, Tensor]], device: torch.device) -> tuple[Tensor, Tensor]:
    coords = probes.coords(2, device)
    values = probes.uniform(*coords.shape[:3], 6).to(device)
    return run(coords + 3 * values[..., :2] - 1.5, values[..., 2:5], coords, values[..., 5] > 0.1)


WEIGH_MATCHES = Kernel("weigh_matches", _weigh_native, _weigh_twin, _probe_weigh)
MATCH_ERRORS = Kernel("match_errors", _errors_native, _errors_twin, _probe_errors)
