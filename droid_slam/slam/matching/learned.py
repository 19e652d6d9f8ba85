"""The paper's update operator as a matcher."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import groupby

import numpy as np
import torch
from torch import Tensor

from droid_slam import kernels
from droid_slam.network.inference import TrackingNetwork
from droid_slam.network.model import DroidNet
from droid_slam.network.update import motion_input, upsample
from droid_slam.slam.graph.edge import Edge, Matches
from droid_slam.slam.graph.frame import Context, Frame
from droid_slam.slam.matching.flow import interpolate_cells

_ACCELERATOR_FRAMES = 8  # that are encoded at once; on a CPU, one keeps to the cache


class LearnedMatcher:
    """Encodes a frame when an edge first needs it, and keeps the result on the frame.

    Features and hidden states stay on `device`. The edges' geometry may be on another, at the cost of one
    copy each way. Without `pools` there is no damping, and disparities are upsampled bilinearly.
    """

    def __init__(self, network: DroidNet, device: torch.device, pools: bool = True) -> None:
        self._network, self._pools = TrackingNetwork(network, device), pools

    def _encoded(
        self, frames: Iterable[Frame], encode: Callable[[Tensor], Sequence[Tensor]]
    ) -> Iterator[tuple[Frame, list[Tensor]]]:
        """Each frame with its own share of what `encode` makes of (N, H, W, 3) images."""
        distinct, device = list(dict.fromkeys(frames)), self._network.device
        at_once = 1 if device.type == "cpu" else _ACCELERATOR_FRAMES
        for first in range(0, len(distinct), at_once):
            some = distinct[first : first + at_once]
            parts = encode(torch.from_numpy(np.stack([frame.rgb for frame in some])).to(device))
            for place, frame in enumerate(some):
                yield frame, [part[place].clone() if len(some) > 1 else part[0] for part in parts]

    # These two return what they found, as another thread may release it from the frames meanwhile.
    def _pyramids(self, frames: Sequence[Frame]) -> dict[Frame, list[Tensor]]:
        known = {frame: pyramid for frame in frames if (pyramid := frame.pyramid) is not None}
        for frame, levels in self._encoded(
            (frame for frame in frames if frame not in known),
            lambda images: kernels.feature_pyramid(self._network.features(images)),
        ):
            known[frame] = frame.pyramid = levels
        return known

    def _contexts(self, frames: Sequence[Frame]) -> list[Context]:
        known = {frame: context for frame in frames if (context := frame.context) is not None}
        for frame, parts in self._encoded((f for f in frames if f not in known), self._network.context):
            known[frame] = frame.context = Context(*parts)
        return [known[frame] for frame in frames]

    def _batch(self, maps: Sequence[Tensor]) -> Tensor:
        """Not to be written to. A map may have been made on another device, or in another precision."""
        placed = [each.to(self._network.device, self._network.dtype) for each in maps]
        return placed[0][None] if len(placed) == 1 else torch.stack(placed)

    def _correlate(self, edges: Sequence[Edge], coords: Tensor) -> Tensor:
        pyramids = self._pyramids([frame for edge in edges for frame in (edge.source, edge.target)])
        features = self._batch([pyramids[edge.source][0] for edge in edges])
        levels = zip(*(pyramids[edge.target] for edge in edges), strict=True)
        each = torch.arange(len(edges), device=coords.device)
        return kernels.lookup(features, [self._batch(level) for level in levels], each, each, coords)

    def _pool(self, edges: Sequence[Edge], hidden: Tensor) -> Tensor:
        """The source frames' damping. They keep the state that gives their upsampling mask."""
        counts = {frame: len(list(group)) for frame, group in groupby(edge.source for edge in edges)}
        pooled = self._network.pool(hidden, list(counts.values()))
        for frame, state in zip(counts, pooled, strict=True):
            frame.pooled = state.to(torch.float16, copy=True)
        return self._network.damping(pooled)

    def match(self, edges: Sequence[Edge], coords: Tensor, for_depth: bool) -> Matches:
        home = coords.device
        last = [
            c if e.guess is None else e.guess[..., :2].to(home) for e, c in zip(edges, coords, strict=True)
        ]
        motion = motion_input(coords, torch.stack(last)).permute(0, 2, 3, 1)
        there = coords
        if home != self._network.device:
            there, motion = torch.cat([coords, motion], 3).to(self._network.device).split([2, 4], 3)

        contexts = self._contexts([edge.source for edge in edges])
        states = [c.hidden if e.hidden is None else e.hidden for e, c in zip(edges, contexts, strict=True)]
        shares = self._batch([context.share for context in contexts])
        hidden, outputs = self._network.update(
            self._batch(states), shares, self._correlate(edges, there), motion
        )
        for edge, state in zip(edges, hidden.half(), strict=True):
            edge.hidden = state
        damping = self._pool(edges, hidden).to(home) if for_depth and self._pools else None
        outputs = outputs.to(home, torch.float32)
        return Matches(coords + outputs[..., :2], outputs[..., 2:].contiguous().sigmoid_(), damping)

    def upsample(self, frame: Frame, disps: Tensor) -> Tensor:
        if frame.pooled is None:
            return interpolate_cells(disps[None])[0]
        mask = self._network.upsampling_mask(self._batch([frame.pooled])).to(disps).permute(0, 3, 1, 2)
        # Beyond the border the mask would mix in zeros.
        logits = mask[0].unflatten(0, (3, 3, -1))
        logits[0, :, :, 0] = logits[2, :, :, -1] = logits[:, 0, ..., 0] = logits[:, 2, ..., -1] = -torch.inf
        return upsample(disps[None], mask)[0]
