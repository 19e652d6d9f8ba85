"""Gives edges their targets: from the matcher, which follows large motions, or from precise patches."""

from collections.abc import Iterator, Sequence
from itertools import groupby

import torch
from torch import Tensor

from droid_slam.kernels.matches import at_cells
from droid_slam.kernels.measure import EdgeViews, Geometry, measure_patches
from droid_slam.slam.graph import shutter
from droid_slam.slam.graph.adjustment import depth_damping, reproject
from droid_slam.slam.graph.edge import Edge, Matcher, endpoints, stacked
from droid_slam.slam.graph.indices import index_tensor
from droid_slam.slam.graph.keyframes import KeyframeMap

# Edges are measured in chunks of about this many cells, to stay in the cache or within a GPU's memory.
_CHUNK_CELLS = {"cpu": 10_000}
_ACCELERATOR_CHUNK_CELLS = 150_000
_BARE_GRIP = 0.04  # the mean information of the cells, each along the direction in which it has least
_WINDOW_SIGMA = {2: 3.0, 4: 3.0, 8: 3.0, 16: 4.0}  # pixels, by pixels per cell
_VERIFY_DENSITY, _VERIFY_STRIDE = 4, 2


def chunks(edges: Sequence[Edge], keyframes: KeyframeMap) -> Iterator[list[Edge]]:
    """A frame's outgoing edges stay together, as the network pools them."""
    cells = _CHUNK_CELLS.get(keyframes.device.type, _ACCELERATOR_CHUNK_CELLS)
    chunk: list[Edge] = []
    for _, outgoing in groupby(sorted(edges, key=lambda edge: edge.i), lambda edge: edge.i):
        chunk += outgoing
        if len(chunk) * keyframes.grid[0] * keyframes.grid[1] >= cells:
            yield chunk
            chunk = []
    if chunk:
        yield chunk


def _usable_ends(edge: Edge) -> tuple[Tensor | None, Tensor | None]:
    """(H, W) for the source and the target: 0 where a cell is masked. None where nothing is."""
    source, target = edge.source, edge.target
    if source.muted is not None:
        return source.usable * ~source.muted, target.usable
    return (
        (None, None) if source.ignored is None and target.ignored is None else (source.usable, target.usable)
    )


def _usable(edges: Sequence[Edge], targets: Tensor) -> Tensor | None:
    """(E, H, W): 0 where either end of a match is masked. None where nothing is."""
    ends = [_usable_ends(edge) for edge in edges]
    if all(source is None for source, _ in ends):
        return None
    at_source = [
        edge.source.usable if own is None else own for edge, (own, _) in zip(edges, ends, strict=True)
    ]
    at_target = stacked([edge.target.usable for edge in edges], targets.device)
    return stacked(at_source, targets.device) * at_cells(at_target, targets)


def _store(edges: Sequence[Edge], targets: Tensor, information: Tensor) -> None:
    for edge, *measured in zip(edges, targets.unbind(), information.unbind(), strict=True):
        edge.targets, edge.information = measured


def match(
    keyframes: KeyframeMap, matcher: Matcher, edges: Sequence[Edge], *, for_depth: bool, in_view_only: bool
) -> None:
    """One update of the matcher on a chunk of edges."""
    targets, confidence, damping = matcher.match(edges, reproject(keyframes, edges)[0], for_depth)
    if in_view_only:
        # A guess beyond the border cannot be checked, and would let its disparity run away.
        last_cell = targets.new_tensor(keyframes.grid[::-1]) - 1
        confidence = confidence * ((targets >= 0) & (targets <= last_cell)).all(-1, keepdim=True)
    if (usable := _usable(edges, targets)) is not None:
        confidence = confidence * usable[..., None]
    _store(edges, targets, torch.cat([confidence, torch.zeros_like(confidence[..., :1])], -1))
    for edge, guess in zip(edges, torch.cat([targets, confidence], -1), strict=True):
        edge.guess, edge.guess_is_fresh = guess, True
    if damping is not None:
        sources = index_tensor(sorted({edge.i for edge in edges}), keyframes.device)
        keyframes.damping[sources] = depth_damping(damping)


def _align(keyframes: KeyframeMap, edges: Sequence[Edge], density: int, stride: int) -> tuple[Tensor, Tensor]:
    """Targets and information from patches. Notes on each edge how many were found."""
    density = min(density, *(max(frame.greys) for edge in edges for frame in (edge.source, edge.target)))
    views = [
        EdgeViews(
            edge.source.greys[density],
            edge.target.greys[density],
            *_usable_ends(edge),
            edge.targets if edge.guess_is_fresh else None,
            edge.guess,
        )
        for edge in edges
    ]
    geometry = Geometry(
        keyframes.poses,
        keyframes.disps,
        keyframes.intrinsics,
        keyframes.baseline,
        keyframes.trust,
        *endpoints(edges, keyframes.device),
        shutter.velocities(keyframes, edges),
        keyframes.readout,
    )
    targets, information, counts = measure_patches(geometry, views, _WINDOW_SIGMA[density], stride)
    for edge, (found, tried) in zip(edges, counts.tolist(), strict=True):
        edge.agreement = found / max(tried, 1)
        edge.support = found * stride**2 / (keyframes.grid[0] * keyframes.grid[1])
    return targets, information


def refine(keyframes: KeyframeMap, edges: Sequence[Edge], density: int, stride: int) -> None:
    """Align a patch around each target, in images of `density` pixels per cell."""
    _store(edges, *_align(keyframes, edges, density, stride))
    for edge in edges:
        edge.guess_is_fresh = False


def are_bare(edges: Sequence[Edge]) -> bool:
    """Whether the measured edges all rest on lines and plain surfaces, which leave a motion ill defined."""
    if not (measured := [edge.information for edge in edges if edge.information is not None]):
        return False
    xx, yy, xy = stacked(measured, measured[0].device).unbind(-1)
    grip = ((xx + yy) / 2 - torch.hypot((xx - yy) / 2, xy)).mean((1, 2))
    return bool(grip.max() < _BARE_GRIP)


def verify(keyframes: KeyframeMap, edges: Sequence[Edge]) -> None:
    """Bring the edges' agreement and support up to date, leaving their targets as they are."""
    for chunk in chunks(edges, keyframes):
        _align(keyframes, chunk, _VERIFY_DENSITY, _VERIFY_STRIDE)
