"""Motion-only adjustment: the poses of some frames against keyframes that stay as they are."""

from collections.abc import Sequence

from torch import Tensor

from droid_slam.geometry.projection import pixel_grid
from droid_slam.slam.graph import measurement
from droid_slam.slam.graph.adjustment import Objective, reproject
from droid_slam.slam.graph.edge import Edge, Matcher
from droid_slam.slam.graph.frame import Frame
from droid_slam.slam.graph.frame_graph import FrameGraph
from droid_slam.slam.graph.keyframes import KeyframeMap
from droid_slam.slam.graph.schedule import Passes

_LOST_AGREEMENT, _LOST_SUPPORT = 0.15, 0.015


def is_found(edge: Edge) -> bool:
    """Whether enough patches lie where the geometry puts them."""
    return edge.agreement >= _LOST_AGREEMENT and edge.support >= _LOST_SUPPORT


def localise(
    references: KeyframeMap,
    frames: Sequence[Frame],
    guesses: Tensor,
    matcher: Matcher,
    passes: Passes,
    objective: Objective,
    verified: bool = True,
) -> FrameGraph:
    """Append `frames` to a copy of some keyframes, and solve from (F, 7) world-to-camera guesses.

    Unless `verified`, the edges may not say whether they were found.
    """
    count = len(references)
    for frame, guess in zip(frames, guesses, strict=True):
        references.append(frame, guess, 1.0)
    graph = FrameGraph(references, matcher, objective, motion_only=True)
    graph.add((i, j) for i in range(count) for j in range(count, len(references)))
    graph.run(passes, references.from_index(count))
    if verified and not passes[-1].density:
        measurement.verify(references, graph.edges)
    return graph


def poses_of(graph: FrameGraph, guesses: Tensor) -> tuple[Tensor, list[bool]]:
    """After `localise`: (F, 7) world-to-camera poses, and which of them the images confirm."""
    found = {edge.target for edge in graph.edges if is_found(edge)}
    poses, frames = graph.map.poses[-len(guesses) :], graph.map.frames[-len(guesses) :]
    return poses.where(poses.isfinite().all(-1, keepdim=True), guesses), [frame in found for frame in frames]


def mean_flow(graph: FrameGraph, weights: Tensor | None = None) -> float:
    """In cells, along a graph's only edge. Masked cells do not count, and others by (H/8, W/8) `weights`."""
    (edge,), keyframes = graph.edges, graph.map
    # Until depth is known, a pose explains only part of the flow that the matcher sees.
    coords = reproject(keyframes, [edge])[0][0] if edge.guess is None else edge.guess[..., :2]
    flow = (coords - pixel_grid(*keyframes.grid, keyframes.device)).norm(dim=-1)
    weights = edge.source.usable if weights is None else edge.source.usable * weights
    return float((flow.clamp(max=max(keyframes.grid)) * weights).sum() / weights.sum().clamp(min=1))
