"""An edge of the frame graph, and what a matcher is."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from droid_slam.slam.graph.frame import Frame
from droid_slam.slam.graph.indices import index_tensor


@dataclass(eq=False)
class Edge:
    """Where the cells of keyframe i are seen in keyframe j; in i's right image where the two are equal."""

    i: int
    j: int
    source: Frame
    target: Frame
    age: int = 0  # passes of the graph since it was added
    agreement: float = 1.0  # share of the textured cells in view whose patches were found as expected
    support: float = 1.0  # the number of those found, over all cells
    targets: Tensor | None = None  # (H/8, W/8, 2) in cells
    information: Tensor | None = None  # (H/8, W/8, 3): xx, yy, xy, each at most about 1
    guess: Tensor | None = None  # (H/8, W/8, 4): the matcher's last targets and confidences
    guess_is_fresh: bool = False  # whether refinement has yet to start from it
    hidden: Tensor | None = None  # the learned matcher's state


class Matches(NamedTuple):
    targets: Tensor  # (E, H/8, W/8, 2) in cells
    confidence: Tensor  # (E, H/8, W/8, 2) in 0..1, for x and y
    damping: Tensor | None = None  # (K, H/8, W/8) for the source frames in order of appearance


class Matcher(Protocol):
    def match(self, edges: Sequence[Edge], coords: Tensor, for_depth: bool) -> Matches:
        """Revise the (E, H/8, W/8, 2) current correspondences, in cells, of edges sorted by source.

        Without `for_depth`, only poses will be solved for.
        """

    def upsample(self, frame: Frame, disps: Tensor) -> Tensor:
        """(H, W) from a keyframe's (H/8, W/8) disparities."""


def endpoints(edges: Sequence[Edge], device: torch.device) -> tuple[Tensor, Tensor]:
    """(E,) source and target indices."""
    ends = index_tensor([edge.i for edge in edges] + [edge.j for edge in edges], device)
    return ends[: len(edges)], ends[len(edges) :]


def stacked(tensors: Sequence[Tensor | None], device: torch.device) -> Tensor:
    """One tensor from those that edges or frames hold, none of which may be missing."""
    if len({tensor.device for tensor in tensors}) == 1:  # type: ignore[union-attr]
        return torch.stack(tensors).to(device)  # type: ignore[arg-type]
    return torch.stack([tensor.to(device) for tensor in tensors])  # type: ignore[union-attr]
