"""One layer of points for each surface, however many keyframes see it.

The keyframe that sees a spot from nearest supplies its points, at the mean depth of all that see it.
"""

import math
from dataclasses import replace

import numpy as np
import torch

from droid_slam import spill
from droid_slam.mapping.cloud import PointCloud
from droid_slam.mapping.covisibility import Landing, Views, spread
from droid_slam.mapping.filtering import CLEAN, facing, trusted_pixels
from droid_slam.mapping.sampling import every
from droid_slam.mapping.views import pixel_rays, pose_matrices
from droid_slam.result import Keyframes

_BLOCK = 4  # pixels along the side of the squares that are kept or dropped together
_WITH_RIM = np.arange(-1, _BLOCK + 1) - _BLOCK // 2
_RIM = 0.5 / _BLOCK  # blocks from the first one's centre to the image's edge
_SAME_SURFACE = 0.05  # of the depth
_LEAST_OVERLAP = 0.1
_FIRST_WITNESSES = 4  # the nearest in order rule out most blocks, which spares asking the others
_MOST_WITNESSES = 64  # they are counted in a signed byte
_MOST_POINTS = 10_000_000
_NO_POINTS = np.zeros((0, 3), np.float32), np.zeros((0, 3), np.uint8)


class _Blocks:
    """The trusted squares of all keyframes, each centred on a pixel of a coarser grid."""

    def __init__(self, keyframes: Keyframes, device: torch.device | None) -> None:
        coarse, (height, width) = every(keyframes, _BLOCK), keyframes.disparities.shape[1:]
        self._keyframes = replace(keyframes, disparities=np.ascontiguousarray(keyframes.disparities))
        self._views = Views(coarse, 1)
        self.trusted = np.zeros((len(keyframes), math.prod(self._views.shape)), bool)
        for row, trusted in zip(self.trusted, trusted_pixels(coarse, CLEAN, device), strict=True):
            row[:] = trusted.ravel()
        self._centres = np.arange(height * width).reshape(height, width)[::_BLOCK, ::_BLOCK].ravel()
        self._rays = np.ascontiguousarray(pixel_rays(keyframes).reshape(-1, 3).T)
        self._rotations = pose_matrices(keyframes.poses)[:, :3, :3]

    def _offsets(self, witnesses: np.ndarray, landing: Landing, known: np.ndarray) -> np.ndarray:
        """(N, P) where `known`: the witnesses' own disparities over those of the points, less 1."""
        disparities, places = self._keyframes.disparities, np.flatnonzero(known)
        height, width = disparities.shape[1:]
        x = (_BLOCK * landing.x.take(places)).clip(0, width - 1.01)
        y = (_BLOCK * landing.y.take(places)).clip(0, height - 1.01)
        left, top = np.floor(x), np.floor(y)
        first = (top * width + left).astype(np.intp) + (witnesses * (height * width)).repeat(known.sum(1))
        a, b, c, d = (disparities.take(first + offset) for offset in (0, 1, width, width + 1))
        upper, lower = a + (x - left) * (b - a), c + (x - left) * (d - c)
        offsets = np.zeros(known.shape, np.float32)
        offsets.ravel()[places] = (upper + (y - top) * (lower - upper)) / landing.disparities.take(places) - 1
        return offsets

    def _compare(
        self, index: int, blocks: np.ndarray, witnesses: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The blocks that stay, and the factors that give their mean disparities.

        One goes if a witness sees it from nearer, or if more views see through it than see it.
        """
        if not len(blocks) or not len(witnesses):
            return blocks, np.ones(len(blocks), np.float32)
        points = self._views.points(index, blocks)
        landing = self._views.project(points, index, witnesses)
        met = landing.pixels + witnesses[:, None] * self.trusted.shape[1]
        known = landing.seen & self.trusted.take(met) & (landing.x > -_RIM) & (landing.y > -_RIM)
        offsets = self._offsets(witnesses, landing, known)
        same, seen_through = known & (np.abs(offsets) < _SAME_SURFACE), known & (offsets <= -_SAME_SURFACE)

        positions = self._keyframes.poses[:, :3]
        towards = ((positions[witnesses] - positions[index]) @ self._rotations[index]).astype(np.float32)
        points[:3] = self._rays.take(self._centres[blocks], 1)
        lead = np.column_stack([2 * towards, -np.square(towards).sum(1)]) @ points
        nearer = (lead > 0) | ((lead == 0) & (witnesses < index)[:, None])
        balance = (seen_through.view(np.int8) - same.view(np.int8)).sum(0, np.int8)
        kept = ~(same & nearer).any(0) & (balance <= 1)
        weights = same * np.square(landing.disparities / points[3]).clip(0, 1)
        return blocks[kept], (1 + np.einsum("np,np->p", weights, offsets) / (1 + weights.sum(0)))[kept]

    def supplied_by(self, index: int) -> tuple[np.ndarray, np.ndarray]:
        """The blocks for which this keyframe is the best view, and the factors on their disparities."""
        witnesses = spread(self._views.overlapping(index, _LEAST_OVERLAP), _MOST_WITNESSES)
        blocks, _ = self._compare(index, np.flatnonzero(self.trusted[index]), witnesses[:_FIRST_WITNESSES])
        return self._compare(index, blocks, witnesses)

    def points(
        self, index: int, blocks: np.ndarray, factors: np.ndarray, step: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """(P, 3) world points and colours, from every `step`th row and column of some blocks."""
        keyframes, (height, width) = self._keyframes, self._keyframes.disparities.shape[1:]
        if len(blocks) == 0:
            return _NO_POINTS
        # The blocks are stacked into one narrow image, each with a rim from which to tell its slant.
        y, x = (centre[:, None] + _WITH_RIM for centre in np.divmod(self._centres[blocks], width))
        pixels = y.clip(0, height - 1)[:, :, None] * width + x.clip(0, width - 1)[:, None]
        disparities, rays = keyframes.disparities[index].take(pixels), self._rays.take(pixels, 1)
        directions = rays.reshape(3, -1, len(_WITH_RIM))
        kept = facing(
            disparities.reshape(directions.shape[1:]), directions, keyframes.intrinsics, CLEAN.slant
        )
        wanted = np.zeros(len(_WITH_RIM), bool)
        wanted[1:-1:step] = True
        kept = (
            kept.reshape(pixels.shape)
            & (disparities > 0)
            & (wanted & (y >= 0))[:, :, None]
            & (wanted & (x >= 0))[:, None]
        )
        pixels = pixels[kept]
        in_camera = self._rays.take(pixels, 1) / (disparities * factors[:, None, None])[kept]
        in_world = self._rotations[index] @ in_camera + keyframes.poses[index, :3, None]
        return in_world.T.astype(np.float32, order="C"), keyframes.images[index].reshape(-1, 3).take(
            pixels, 0
        )


def fused_cloud(keyframes: Keyframes, device: torch.device | None = None) -> PointCloud:
    """The cloud of points.ply. It skips rows and columns only where it would be too large."""
    blocks = _Blocks(keyframes, device)
    supplied = [blocks.supplied_by(index) for index in range(len(keyframes))]
    pixels = _BLOCK**2 * sum(len(own) for own, _ in supplied)
    step = next((step for step in (1, 2) if pixels <= _MOST_POINTS * step**2), _BLOCK)
    points, colours = (spill.empty((pixels // step**2, 3), kind) for kind in (np.float32, np.uint8))
    counts, end = np.zeros(len(keyframes), np.int64), 0
    for index, own in enumerate(supplied):
        found, found_colours = blocks.points(index, *own, step)
        counts[index], start, end = len(found), end, end + len(found)
        points[start:end], colours[start:end] = found, found_colours
    return PointCloud(points[:end], colours[:end], counts, blocks.trusted.shape[1], blocks.trusted.sum(1))
