"""The keyframes and their unknowns, in a store that grows."""

from bisect import bisect_right
from collections.abc import Sequence

import torch
from torch import Tensor

from droid_slam.geometry import se3
from droid_slam.kernels.smoothness import typical_disparities
from droid_slam.slam.graph.frame import Frame
from droid_slam.slam.graph.indices import index_tensor

_FIRST_CAPACITY = 4
_MAPS = ("disps", "damping", "information", "trust", "moving", "prior", "prior_weight")


class KeyframeMap:
    """Lengths are in working units, rescaled so that disparities in view stay near 1.

    A submap is a run of keyframes tracked without a break. A segment is one or more submaps whose
    relative poses are known.
    """

    def __init__(self, intrinsics: Tensor, grid: tuple[int, int], baseline_metres: float = 0.0) -> None:
        """`intrinsics` is fx fy cx cy in cells, on the device that the map is to live on."""
        self.intrinsics, self.grid, self.baseline_metres = intrinsics, grid, baseline_metres
        self.units_per_metre = 1.0
        self.readout = (0.0, 0.0)  # of a rolling shutter: see `shutter`
        self.focal_is_estimated = False
        self.frames: list[Frame] = []
        self.submaps: list[int] = []
        self.segments: list[int] = []
        self._poses = intrinsics.new_empty(_FIRST_CAPACITY, 7)
        self._maps = intrinsics.new_empty(len(_MAPS), _FIRST_CAPACITY, *grid)

    def __len__(self) -> int:
        return len(self.frames)

    def _map(self, name: str) -> Tensor:
        return self._maps[_MAPS.index(name), : len(self.frames)]

    @property
    def device(self) -> torch.device:
        return self.intrinsics.device

    @property
    def poses(self) -> Tensor:
        """(N, 7) world-to-camera."""
        return self._poses[: len(self.frames)]

    @property
    def disps(self) -> Tensor:
        """(N, H/8, W/8), as are the maps below."""
        return self._map("disps")

    @property
    def damping(self) -> Tensor:
        """The matcher's, for each disparity."""
        return self._map("damping")

    @property
    def information(self) -> Tensor:
        """What the matches told of each disparity at the last adjustment."""
        return self._map("information")

    @property
    def trust(self) -> Tensor:
        """Multiplies the weight of a cell's matches. It is low on what moves by itself."""
        return self._map("trust")

    @property
    def moving(self) -> Tensor:
        """1 where a cell was just seen to move by itself, fading to 0 as it keeps still."""
        return self._map("moving")

    @property
    def prior(self) -> tuple[Tensor, Tensor]:
        """The disparities that adjustment is drawn to, and how strongly."""
        return self._map("prior"), self._map("prior_weight")

    @property
    def baseline(self) -> float:
        return self.baseline_metres * self.units_per_metre

    def from_index(self, start: int) -> Tensor:
        """(N,) bool, true from keyframe `start` on."""
        return torch.arange(len(self), device=self.device) >= start

    def index_of(self, row: int) -> int:
        """The last keyframe at or before this row of the trajectory."""
        return bisect_right(self.frames, row, key=lambda frame: frame.row) - 1

    def is_metric(self, start: int = 0) -> bool:
        """Whether a sensor gives the scale of the keyframes from `start` on."""
        return any(frame.right is not None or frame.sensor is not None for frame in self.frames[start:])

    def typical_disparity(self, indices: int | slice | Tensor) -> Tensor:
        """The mean of each chosen keyframe's disparities, less the nearest few, which may be wild."""
        disps = self.disps[indices]
        return typical_disparities(disps.view(-1, *self.grid)).view(disps.shape[:-2])

    def append(
        self, frame: Frame, pose: Tensor, disps: Tensor | float, submap: int = 0, segment: int = 0
    ) -> None:
        index = len(self)
        if index == len(self._poses):
            self._poses = torch.cat([self._poses, torch.empty_like(self._poses)])
            self._maps = torch.cat([self._maps, torch.empty_like(self._maps)], 1)
        self._poses[index], self._maps[:, index] = pose, 0
        self._maps[_MAPS.index("disps"), index], self._maps[_MAPS.index("trust"), index] = disps, 1
        self.submaps.append(submap)
        self.segments.append(segment)
        self.frames.append(frame)  # last, so that an interrupt finds the keyframe whole or absent

    def remove(self, index: int) -> None:
        end = len(self)
        self._poses[index : end - 1] = self._poses[index + 1 : end].clone()
        self._maps[:, index : end - 1] = self._maps[:, index + 1 : end].clone()
        del self.frames[index], self.submaps[index], self.segments[index]

    def subset(self, indices: Sequence[int], device: torch.device | None = None) -> "KeyframeMap":
        """A copy of some keyframes' unknowns. The frames themselves are shared."""
        copy = KeyframeMap(self.intrinsics.to(device, copy=True), self.grid, self.baseline_metres)
        copy.units_per_metre, copy.readout = self.units_per_metre, self.readout
        rows = list(indices)
        copy.frames = [self.frames[index] for index in rows]
        copy.submaps = [self.submaps[index] for index in rows]
        copy.segments = [self.segments[index] for index in rows]
        chosen = index_tensor(rows, self.device)
        copy._poses = self._poses.index_select(0, chosen).to(device)
        copy._maps = self._maps.index_select(1, chosen).to(device)
        return copy

    def become(self, pieces: Sequence["KeyframeMap"]) -> None:
        """Drop all keyframes, and take those of the pieces, one after the other."""
        self._poses = torch.cat([piece.poses for piece in pieces])
        self._maps = torch.cat([piece._maps[:, : len(piece)] for piece in pieces], 1)
        self.frames = [frame for piece in pieces for frame in piece.frames]
        self.submaps = [name for piece in pieces for name in piece.submaps]
        self.segments = [name for piece in pieces for name in piece.segments]

    def assign(self, start: int, other: "KeyframeMap") -> None:
        """Take over the unknowns of `other`, a subset of consecutive keyframes from `start`."""
        rows = slice(start, start + len(other))
        self._poses[rows], self._maps[:, rows] = other.poses, other._maps[:, : len(other)]
        self.segments[rows] = other.segments
        self.focal_is_estimated |= other.focal_is_estimated
        self.intrinsics.copy_(other.intrinsics)
        self.units_per_metre, self.readout = other.units_per_metre, other.readout

    def move(self, rows: slice | Tensor, before: Tensor, after: Tensor, growth: float) -> None:
        """Carry keyframes along with a camera that moves between two (7,) world-to-camera poses.

        Lengths among them grow by the factor `growth`.
        """
        self.poses[rows] = se3.compose(se3.scaled(se3.relative(before, self.poses[rows]), growth), after)
        self.disps[rows] /= growth
        self.information[rows] *= growth**2

    def rescale(self, growth: float) -> None:
        """Change the working unit, so that all lengths grow by this factor."""
        origin = se3.identity(device=self.device)
        self.move(slice(None), origin, origin, growth)
        self.units_per_metre *= growth
