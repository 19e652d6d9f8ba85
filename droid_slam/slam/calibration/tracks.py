"""A sparse sample of the map's matches, on which the lens is estimated."""

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from droid_slam.geometry import se3
from droid_slam.kernels.matches import at_cells
from droid_slam.kernels.shutter import add_skew
from droid_slam.slam.graph import shutter
from droid_slam.slam.graph.edge import Edge, stacked
from droid_slam.slam.graph.keyframes import KeyframeMap

_POINTS = 160  # of each keyframe
_PARTNERS = 6  # keyframes in which they are seen
_MIN_INFORMATION = 0.1  # a match with less is only the matcher's guess
_STEP = 0.01  # cells

PixelMap = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""Moves (..., 2) points, given the (...) keyframes in which they lie."""


@dataclass(frozen=True, kw_only=True)
class Tracks:
    """P points of each of the first K of F frames, seen in D others. A missing match has no weight."""

    points: np.ndarray  # (K, P, 2), in cells to begin with
    partners: np.ndarray  # (K, D) indices of frames
    targets: np.ndarray  # (K, D, P, 2) like `points`, without the skew of the readout that is known
    skews: np.ndarray  # (K, D, P, 2, 2) their slopes by a further readout across and down, in frame intervals
    whitening: np.ndarray  # (K, D, P, 2, 2) from an error of a target to cells, along what the match tells
    weights: np.ndarray  # (K, D, P) in 0..1
    poses: np.ndarray  # (F, 4, 4) world-to-camera
    disparities: np.ndarray  # (K, P)
    timestamps: np.ndarray  # (F,)

    def __len__(self) -> int:
        return len(self.points)

    def among(self, chosen: np.ndarray) -> "Tracks":
        """The matches between some keyframes, whose indices are given in rising order. K must be F."""
        some = Tracks(**{name: value[chosen] for name, value in vars(self).items()})
        places = np.searchsorted(chosen, some.partners).clip(max=len(chosen) - 1)
        kept = chosen[places] == some.partners
        partners = np.where(kept, places, np.arange(len(chosen))[:, None])
        return replace(some, partners=partners, weights=some.weights * kept[..., None])

    def within(self, apart: int) -> "Tracks":
        """The matches between keyframes that are at most so many apart."""
        near = np.abs(self.partners - np.arange(len(self))[:, None]) <= apart
        return replace(self, weights=self.weights * near[..., None])

    def thinned(self, step: int) -> "Tracks":
        names = "targets", "skews", "whitening", "weights"
        matches = {name: getattr(self, name)[:, :, ::step] for name in names}
        return replace(
            self, points=self.points[:, ::step], disparities=self.disparities[:, ::step], **matches
        )

    def through(self, move: PixelMap) -> "Tracks":
        """In other coordinates. Errors are still measured in cells."""
        seen_in = self.partners[..., None]
        points, targets = move(self.points, np.arange(len(self))[:, None]), move(self.targets, seen_in)
        slope = np.stack([move(self.targets + step, seen_in) - targets for step in _STEP * np.eye(2)], -1)
        # A target can be so far out that a step does not move it.
        area = slope[..., 0, 0] * slope[..., 1, 1] - slope[..., 0, 1] * slope[..., 1, 0]
        valid = np.isfinite(area) & (area != 0) & np.isfinite(points.sum(-1))[:, None]
        slope = np.where(np.expand_dims(valid, (-1, -2)), slope, np.eye(2))
        return replace(
            self,
            points=np.nan_to_num(points),
            targets=np.nan_to_num(targets),
            skews=slope / _STEP @ self.skews,
            whitening=self.whitening @ np.linalg.inv(slope / _STEP),
            weights=self.weights * valid,
        )


def _whitening(information: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """From (..., 3) xx yy xy: the Cholesky factor of the matrix over its trace, and half that trace."""
    trace = information[..., 0] + information[..., 1]
    xx, yy, xy = np.moveaxis(information / trace.clip(1e-9)[..., None], -1, 0)
    first = np.sqrt(xx.clip(1e-9))
    last = np.sqrt((yy - (xy / first) ** 2).clip(0))
    factor = np.stack([first, xy / first, np.zeros_like(first), last], -1)
    return factor.reshape(*trace.shape, 2, 2), np.where(trace > _MIN_INFORMATION, trace / 2, 0)


def _skews(keyframes: KeyframeMap, edges: Sequence[Edge], targets: Tensor, interval: float) -> Tensor:
    """(E, H, W, 4): `Tracks.skews` of (E, H, W, 2) targets, row by row."""
    velocities = shutter.twists_of(edges).to(keyframes.device)
    readouts = (interval, 0.0), (0.0, interval)
    skews = [add_skew(targets.clone(), velocities, keyframes.intrinsics, each) - targets for each in readouts]
    return torch.stack(skews, -1).flatten(-2)


def sample_tracks(keyframes: KeyframeMap, edges: Sequence[Edge]) -> Tracks:
    """The best matched cell of each block of the image, leaving out what moves by itself."""
    (height, width), count, device = keyframes.grid, len(keyframes), keyframes.device
    rows = min(height, max(1, round(math.sqrt(_POINTS * height / width))))
    blocks = rows, min(width, _POINTS // rows)
    outgoing = defaultdict(list)
    for edge in edges:
        if edge.i != edge.j and edge.targets is not None:
            outgoing[edge.i].append(edge)

    cells = torch.zeros(count, math.prod(blocks), dtype=torch.int64, device=device)
    matches = torch.zeros(count, _PARTNERS, math.prod(blocks), 9, device=device)
    partners = np.arange(count)[:, None].repeat(_PARTNERS, 1)
    interval = keyframes.frames[0].interval_until(keyframes.frames[-1])
    for i, candidates in outgoing.items():
        # The neighbours hold the path together, and the farthest tell the most about the lens.
        ranked = sorted(candidates, key=lambda e: (abs(e.i - e.j) > 2, -e.support * abs(e.i - e.j) ** 0.5))
        chosen = ranked[:_PARTNERS]
        partners[i, : len(chosen)] = jj = [edge.j for edge in chosen]
        targets = shutter.skewed(keyframes, chosen, stacked([edge.targets for edge in chosen], device), -1)
        trust = keyframes.trust[i].minimum(at_cells(keyframes.trust[jj], targets))
        information = stacked([edge.information for edge in chosen], device) * trust[..., None]
        xx, yy, xy = information.unbind(-1)
        cornerness = (xx * yy - xy * xy).clamp(min=0).sqrt().sum(0, keepdim=True)
        cells[i] = functional.adaptive_max_pool2d(cornerness, blocks, return_indices=True)[1].flatten()
        found = torch.cat([targets, information, _skews(keyframes, chosen, targets, interval)], -1)
        matches[i, : len(chosen)] = found.flatten(1, 2)[:, cells[i]]

    table = matches.nan_to_num(0, 0, 0).cpu().double().numpy()
    whitening, weights = _whitening(table[..., 2:5])
    return Tracks(
        points=torch.stack([cells % width, cells // width], -1).cpu().double().numpy(),
        partners=partners,
        targets=table[..., :2],
        skews=table[..., 5:].reshape(*weights.shape, 2, 2),
        whitening=whitening,
        weights=weights,
        poses=se3.to_matrix(keyframes.poses.cpu().double()).numpy(),
        disparities=keyframes.disps.flatten(1).gather(1, cells).cpu().double().numpy(),
        timestamps=np.array([frame.timestamp for frame in keyframes.frames], float),
    )
