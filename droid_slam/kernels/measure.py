"""From a geometry to matches: reprojects each edge, aligns its patches, and counts those that were found."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from droid_slam.kernels import probes
from droid_slam.kernels.dispatch import Kernel
from droid_slam.kernels.matches import TINY, at_cells
from droid_slam.kernels.native import Backend
from droid_slam.kernels.projection import reproject
from droid_slam.kernels.refine import align_patches
from droid_slam.kernels.shutter import add_skew

_TRUSTED = 0.3
_FOUND_SIMILARITY = 0.8
_FOUND_CELLS, _FOUND_PIXELS = 0.35, 1.4  # from where a patch was expected: whichever is further
_GUESS_WEIGHT = 0.02  # of a confident guess, against a perfect patch


class EdgeViews(NamedTuple):
    source: Tensor  # (D * H, D * W) uint8, with cell u at pixel D * u
    target: Tensor
    source_usable: Tensor | None = None  # (H, W) float, 0 where a cell is masked; for both ends or neither
    target_usable: Tensor | None = None
    start: Tensor | None = None  # (H, W, 2) in cells: where to search, in place of the reprojection
    guess: Tensor | None = None  # (H, W, 4): targets and confidences that carry on where there is no texture


class Geometry(NamedTuple):
    """As `reproject` and `add_skew` take it."""

    poses: Tensor  # (N, 7) world-to-camera
    disps: Tensor  # (N, H, W)
    intrinsics: Tensor
    baseline: float
    trust: Tensor  # (N, H, W); distrusted cells are not counted
    ii: Tensor
    jj: Tensor
    velocities: Tensor | None  # None for a global shutter
    readout: tuple[float, float]


class Measured(NamedTuple):
    targets: Tensor  # (E, H, W, 2) in cells
    information: Tensor  # (E, H, W, 3): xx, yy, xy
    counts: Tensor  # (E, 2) int32: the patches that lie where they were expected, and all that were tried


def measure_patches(geometry: Geometry, edges: Sequence[EdgeViews], sigma: float, stride: int) -> Measured:
    """`sigma` and `stride` are those of `align_patches`. The views may lie on any device."""
    if edges[0].source.device != geometry.disps.device:
        return MEASURE_PATCHES.twin(geometry, edges, sigma, stride)
    return MEASURE_PATCHES.on(geometry.disps)(geometry, edges, sigma, stride)


def _found_distance(geometry: Geometry, edges: Sequence[EdgeViews]) -> float:
    return max(_FOUND_CELLS, _FOUND_PIXELS * geometry.disps.shape[2] / edges[0].source.shape[1])


def _native(
    backend: Backend, geometry: Geometry, edges: Sequence[EdgeViews], sigma: float, stride: int
) -> Measured:
    shape = (len(edges), *geometry.disps.shape[1:])
    measured = Measured(
        backend.empty(*shape, 2), backend.empty(*shape, 3), backend.empty(len(edges), 2, dtype=torch.int32)
    )
    backend.call(
        "measure_patches",
        *geometry[:-2],
        [list(edge) for edge in edges],
        geometry.velocities,
        *geometry.readout,
        sigma,
        stride,
        _TRUSTED,
        _FOUND_SIMILARITY,
        _found_distance(geometry, edges),
        _GUESS_WEIGHT,
        *measured,
    )
    return measured


def _stacked(tensors: Sequence[Tensor | None], missing: Tensor) -> Tensor:
    """Where a tensor is None, that row of `missing` stands in."""
    if all(tensor is None for tensor in tensors):
        return missing
    if len({tensor is not None and tensor.device for tensor in tensors}) == 1:  # One upload, at most.
        return torch.stack(tensors).to(missing.device)  # type: ignore[arg-type]
    return torch.stack([missing[k] if t is None else t.to(missing.device) for k, t in enumerate(tensors)])


def _blend(targets: Tensor, information: Tensor, guesses: Tensor) -> Tensor:
    """The weighted mean of targets and guesses. The guesses' weight is added to `information`."""
    weak = _GUESS_WEIGHT * guesses[..., 2:]
    pull_x, pull_y = (weak * (guesses[..., :2] - targets)).where(weak > 0, 0).unbind(-1)
    information[..., :2] += weak
    xx, yy, xy = information.unbind(-1)
    shift = torch.stack([yy * pull_x - xy * pull_y, xx * pull_y - xy * pull_x], -1)
    return targets + shift / (xx * yy - xy * xy).clamp_(min=TINY)[..., None]


def _twin(geometry: Geometry, edges: Sequence[EdgeViews], sigma: float, stride: int) -> Measured:
    """A chain of the other kernels, each native where it can be."""
    poses, disps, intrinsics, baseline, trust, ii, jj, velocities, readout = geometry
    sources, targets_seen, source_usable, target_usable, own_starts, guesses = zip(*edges, strict=True)
    field, wanted = reproject(poses, disps, intrinsics, ii, jj, baseline)
    if velocities is not None:
        field = add_skew(field, velocities, intrinsics, readout)
    starts = _stacked(own_starts, field)
    if any(usable is not None for usable in source_usable):
        ones = torch.ones_like(field[..., 0])
        wanted &= _stacked(source_usable, ones) * at_cells(_stacked(target_usable, ones), starts) > 0

    places = {image: place for place, image in enumerate(dict.fromkeys(sources + targets_seen))}
    ends = torch.tensor([places[image] for image in sources + targets_seen], device=disps.device).view(2, -1)
    images = torch.stack(list(places)).to(disps.device)
    targets, information, similarity = align_patches(
        images, ends[0], ends[1], field, starts, wanted, sigma, stride
    )

    near = torch.add(*(targets - starts).square_().unbind(-1)) < _found_distance(geometry, edges) ** 2
    cells = torch.stack([(similarity > _FOUND_SIMILARITY) & near, ~similarity.isnan()], 1)
    counts = (cells & (trust[ii] > _TRUSTED)[:, None]).flatten(2).sum(2, dtype=torch.int32)
    if any(guess is not None for guess in guesses):
        targets = _blend(targets, information, _stacked(guesses, field.new_zeros(*field.shape[:3], 4)))
    return Measured(targets, information, counts)


def _probe(run: Callable[..., Measured], device: torch.device) -> Measured:
    poses, disps, intrinsics = probes.scene(device)
    poses[:] = poses[0].clone()
    image = (256 * probes.uniform(2 * probes.HEIGHT, 2 * probes.WIDTH)).to(device, torch.uint8)
    usable, guess = (disps[0] > 0.7).float(), probes.uniform(probes.HEIGHT, probes.WIDTH, 4).to(device)
    ii, jj = torch.tensor([[0, 1], [1, 2]], device=device)
    geometry = Geometry(poses, disps, intrinsics, 0.0, disps - 0.5, ii, jj, None, (0.0, 0.0))
    return run(
        geometry, [EdgeViews(image, image), EdgeViews(image, image, usable, usable, None, guess)], 3.0, 2
    )


MEASURE_PATCHES = Kernel("measure_patches", _native, _twin, _probe, cpu_only=True)
