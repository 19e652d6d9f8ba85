"""Chooses edges between keyframes that see the same things, by the flow that their geometry implies."""

import math
from collections.abc import Collection

import numpy as np
import torch
from torch import Tensor

from droid_slam import kernels
from droid_slam.geometry import se3
from droid_slam.slam.graph.frame_graph import Pair
from droid_slam.slam.graph.keyframes import KeyframeMap
from droid_slam.slam.graph.schedule import Schedule

_SAMPLED_CELLS = 100  # about this many stand for a keyframe when many pairs are compared
_ROWS_AT_ONCE = 256
# Flow is roughly focal length x baseline x disparity, and several times less when moving forward.
_REACH_MARGIN = 6.0


def distance(keyframes: KeyframeMap, ii: Tensor, jj: Tensor, beta: float, *, sampled: bool = True) -> Tensor:
    """(E,) mean flow in cells between keyframes, over both directions, and a sample of the cells or all."""
    step = max(1, math.isqrt(math.prod(keyframes.grid) // _SAMPLED_CELLS)) if sampled else 1
    rows, places = torch.cat([ii, jj]).unique(return_inverse=True)
    disps = keyframes.disps[:, step // 2 :: step, step // 2 :: step][rows]
    offset = keyframes.intrinsics.new_tensor([0, 0, step // 2, step // 2])
    intrinsics = (keyframes.intrinsics - offset) / step
    both = kernels.frame_distance(
        keyframes.poses[rows], disps, intrinsics, places, places.roll(len(ii)), beta
    )
    return step * both.view(2, -1).mean(0)


def near_enough(keyframes: KeyframeMap, first: int, oldest: int, gap: int, threshold: float) -> Tensor:
    """(2, E) pairs i >= first, oldest <= j < i - gap that are not plainly too far apart."""
    to_world = se3.inverse(keyframes.poses[oldest:])
    centres, axes = to_world[:, :3], se3.rotation_matrix(to_world)[..., 2]
    reach = (
        _REACH_MARGIN * threshold / keyframes.intrinsics[0] / keyframes.typical_disparity(slice(oldest, None))
    )
    segments = torch.tensor(keyframes.segments[oldest:], device=keyframes.device)
    every = torch.arange(len(centres), device=keyframes.device)
    found = []
    for rows in every[first - oldest :].split(_ROWS_AT_ONCE):
        close = (torch.cdist(centres[rows], centres) < reach) & (axes[rows] @ axes.T > 0)
        close &= (rows[:, None] - every > gap) & (segments[rows, None] == segments)
        i, j = close.nonzero().T
        found.append(torch.stack([rows[i], j]))
    return torch.cat(found, 1) + oldest


def neighbour_pairs(keyframes: KeyframeMap, first: int, apart: int) -> list[Pair]:
    """From `first` on: each keyframe's stereo edge, and both ways to `apart` predecessors in its submap."""
    pairs: list[Pair] = []
    for i in range(first, len(keyframes)):
        for j in range(max(0, i - apart), i + 1):
            if keyframes.submaps[i] == keyframes.submaps[j] and (
                i != j or keyframes.frames[i].right is not None
            ):
                pairs += [(i, j), (j, i)] if i != j else [(i, i)]
    return pairs


def nearest_pairs(
    candidates: Tensor, distances: Tensor, existing: Collection[Pair], threshold: float, nms: int, room: int
) -> list[Pair]:
    """Of (2, E) candidates, the nearest under `threshold`, both ways, until `room` edges are reached.

    Each pair that exists or is chosen suppresses those within `nms` of it.
    """
    pairs: list[Pair] = []
    suppressed: set[Pair] = set()

    def suppress(i: int, j: int) -> None:
        reach = max(0, min(nms, abs(i - j) - 2))
        for di in range(-reach, reach + 1):
            suppressed.update((i + di, j + dj) for dj in range(abs(di) - reach, reach - abs(di) + 1))

    for pair in existing:
        suppress(*pair)
    flows = distances.cpu().numpy()
    nearest_first = np.argsort(flows, kind="stable")[: np.count_nonzero(flows < threshold)]
    for i, j in candidates.T.cpu().numpy()[nearest_first].tolist():
        if len(pairs) >= room:
            break
        if (i, j) not in suppressed:
            pairs += [(i, j), (j, i)]
            suppress(i, j)
    return pairs


def proximity_pairs(
    keyframes: KeyframeMap,
    existing: Collection[Pair],
    *,
    first: int,
    oldest: int,
    radius: int,
    nms: int,
    threshold: float,
    beta: float,
    most: int,
) -> list[Pair]:
    """Neighbours of the keyframes from `first` on, then their nearest pairs back to `oldest`, both ways."""
    pairs = neighbour_pairs(keyframes, first, radius + 1)
    candidates = near_enough(keyframes, first, oldest, radius + 1, threshold)
    if candidates.numel() == 0:
        return pairs
    distances = distance(keyframes, candidates[0], candidates[1], beta)
    return pairs + nearest_pairs(candidates, distances, existing, threshold, nms, most - len(pairs))


def global_pairs(keyframes: KeyframeMap, schedule: Schedule) -> list[Pair]:
    """The edges of an adjustment of the whole map. Masked views share less, so theirs reach further."""
    overlap = sum(frame.overlap for frame in keyframes.frames) / len(keyframes) if len(keyframes) else 1
    return proximity_pairs(
        keyframes,
        (),
        first=0,
        oldest=0,
        radius=schedule.backend_radius,
        nms=schedule.backend_nms,
        threshold=schedule.backend_thresh / overlap,
        beta=schedule.beta,
        most=schedule.backend_edges * len(keyframes),
    )
