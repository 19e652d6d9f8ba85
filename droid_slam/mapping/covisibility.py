"""Which keyframes show the same things, and where one's pixels land in another."""

from typing import NamedTuple

import numpy as np

from droid_slam import spill
from droid_slam.mapping.views import pose_matrices
from droid_slam.result import Keyframes

_PROBES = 5  # along each side of the image
_EDGE_ON = 1e-3
_NEAREST = 0.3  # a point's depth in the other view, over that in its own


def spread(candidates: np.ndarray, most: int) -> np.ndarray:
    """At most so many: half of them the first ones, and half evenly spaced among the rest."""
    if len(candidates) <= most:
        return candidates
    others = np.linspace(most // 2, len(candidates) - 1, most - most // 2).astype(int)
    return candidates[np.r_[: most // 2, others]]


class Landing(NamedTuple):
    """Where P points fall in N views. All are (N, P)."""

    x: np.ndarray
    y: np.ndarray
    pixels: np.ndarray  # the nearest, counted along the grid's rows
    disparities: np.ndarray
    seen: np.ndarray  # bool: in front of the camera and within its image


class Views:
    """The keyframes' cameras, for the grid of every `step`th pixel.

    A point is written (x, y, 1, disparity), in the grid of the keyframe that holds it.
    """

    def __init__(self, keyframes: Keyframes, step: int) -> None:
        fx, fy, cx, cy = keyframes.intrinsics / step
        camera = np.array([[fx, 0, cx, 0], [0, fy, cy, 0], [0, 0, 1, 0], [0, 0, 0, 1]])
        self._to_world = pose_matrices(keyframes.poses) @ np.linalg.inv(camera)
        self._from_world = np.linalg.inv(self._to_world)
        self._segments = keyframes.segments
        self.disparities = spill.contiguous(keyframes.disparities[:, ::step, ::step])
        height, width = self.shape = self.disparities.shape[1:]
        y, x = np.indices(self.shape, np.float32).reshape(2, -1)
        self._grid = np.stack([x, y, np.ones_like(x)])
        rows, columns = (
            ((np.arange(_PROBES) + 0.5) * side / _PROBES).astype(int) for side in (height, width)
        )
        self._probes = (rows[:, None] * width + columns).ravel()

    def points(self, indices: int | np.ndarray, pixels: np.ndarray | slice = slice(None)) -> np.ndarray:
        """(4, P) of one keyframe, or (N, 4, P) of several; `pixels` count along the grid's rows."""
        disparities = self.disparities.reshape(len(self.disparities), -1)[indices][..., pixels]
        points = np.empty((*disparities.shape[:-1], 4, disparities.shape[-1]), np.float32)
        points[..., :3, :], points[..., 3, :] = self._grid[:, pixels], disparities
        return points

    def _motions(self, sources: int | np.ndarray, targets: int | np.ndarray) -> np.ndarray:
        return (self._from_world[targets] @ self._to_world[sources]).astype(np.float32)

    def _tangents(self, indices: np.ndarray) -> np.ndarray:
        """(N, 4, P): the surface at each point of these keyframes, as a plane with plane . point = 0."""
        disparities = self.disparities[indices]
        planes = np.zeros((len(indices), 4, *self.shape), np.float32)
        for slopes, along in (
            (planes[:, 0].swapaxes(1, 2), disparities.swapaxes(1, 2)),
            (planes[:, 1], disparities),
        ):
            steps = np.diff(along, axis=1)
            # The gentler of the two sides' slopes, so that a step in depth tilts nothing.
            slopes[:, 1:-1] = steps[:, 1:].clip(np.minimum(steps[:, :-1], 0), np.maximum(steps[:, :-1], 0))
        x, y, _ = self._grid.reshape(3, *self.shape)
        planes[:, 2], planes[:, 3] = disparities - planes[:, 0] * x - planes[:, 1] * y, -1
        return planes.reshape(len(indices), 4, -1)

    def project(self, points: np.ndarray, sources: int | np.ndarray, targets: int | np.ndarray) -> Landing:
        """Carry (4, P) or (N, 4, P) points along N pairs of keyframes."""
        height, width = self.shape
        motions = self._motions(sources, targets)[:, :3]
        if points.ndim == 2:  # one product, which leaves each coordinate in one piece
            x, y, z = (motions.swapaxes(0, 1).reshape(-1, 4) @ points).reshape(
                3, len(motions), points.shape[1]
            )
        else:
            x, y, z = (motions @ points).swapaxes(0, 1)
        nearness = 1 / z.clip(_NEAREST, np.inf)
        x, y = x * nearness, y * nearness
        column, row = np.rint(x), np.rint(y)
        seen = (z > _NEAREST) & (column >= 0) & (column < width) & (row >= 0) & (row < height)
        return Landing(
            x, y, ((row * width + column) * seen).astype(np.intp), points[..., 3, :] * nearness, seen
        )

    def on_tangents(self, sources: np.ndarray, target: int, landing: Landing) -> np.ndarray:
        """(N, P) disparities of the sources' surfaces at the very pixels that their points land beside."""
        planes = self._motions(target, sources).swapaxes(1, 2) @ self._tangents(sources)
        a, b, c, d = planes.swapaxes(0, 1)
        return (a * np.rint(landing.x) + b * np.rint(landing.y) + c) / np.maximum(-d, _EDGE_ON)

    def overlapping(self, index: int, share: float) -> np.ndarray:
        """The other keyframes of the segment that have this share of it in view, nearest in order first."""
        others = np.flatnonzero(self._segments == self._segments[index])
        probes = self.points(index, self._probes)
        landing = self.project(probes, index, others)
        seen = landing.seen & (landing.disparities > _NEAREST * probes[3])
        others = others[(seen.mean(1) >= share) & (others != index)]
        return others[np.argsort(np.abs(others - index), kind="stable")]
