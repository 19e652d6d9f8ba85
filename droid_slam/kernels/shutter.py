"""The skew that a rolling shutter adds to correspondences."""

from collections.abc import Callable

import torch
from torch import Tensor

from droid_slam.geometry.projection import pixel_grid
from droid_slam.kernels import probes
from droid_slam.kernels.dispatch import Kernel
from droid_slam.kernels.native import Backend


def add_skew(coords: Tensor, velocities: Tensor, intrinsics: Tensor, readout: tuple[float, float]) -> Tensor:
    """Skew (E, H, W, 2) correspondences, in cells. `coords` may be overwritten.

    velocities: (E, 2, 6) twists per unit of time of the source's and the target's world-to-camera pose,
    with the scene's depth as the unit of length. readout: the time that the shutter takes across the
    width and down the height; negated, it takes the skew out.
    """
    return ADD_SKEW.on(coords)(coords, velocities, intrinsics, readout)


def _add_skew_native(
    backend: Backend, coords: Tensor, velocities: Tensor, intrinsics: Tensor, readout: tuple[float, float]
) -> Tensor:
    coords = coords.contiguous()
    backend.call("add_skew", coords, velocities, intrinsics, *readout)
    return coords


def _add_skew_twin(
    coords: Tensor, velocities: Tensor, intrinsics: Tensor, readout: tuple[float, float]
) -> Tensor:
    height, width = coords.shape[1:3]
    size, focal = coords.new_tensor([width, height]), intrinsics[:2]

    def displacement(twists: Tensor, cells: Tensor) -> Tensor:
        tx, ty, tz, rx, ry, rz = twists.T[..., None, None]
        centred = cells - intrinsics[2:]
        x, y = (centred / focal).unbind(-1)
        zoom = x * ry - y * rx - tz
        flow = focal * torch.stack([x * zoom - y * rz + tx + ry, y * zoom + x * rz + ty - rx], -1)
        return flow * (centred * coords.new_tensor(readout) / size).sum(-1, keepdim=True)

    at_source = displacement(velocities[:, 0], pixel_grid(height, width, coords.device))
    return coords + displacement(velocities[:, 1], coords.clamp(min=0).minimum(size)) - at_source


def _probe(run: Callable[..., Tensor], device: torch.device) -> list[Tensor]:
    velocities, intrinsics = probes.uniform(3, 2, 6).to(device), probes.scene(device)[2]
    return [run(probes.coords(3, device), velocities, intrinsics, (0.02, -0.03))]


ADD_SKEW = Kernel("add_skew", _add_skew_native, _add_skew_twin, _probe)
