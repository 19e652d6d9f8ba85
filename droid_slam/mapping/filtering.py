"""Which pixels of a keyframe's depth can be trusted."""

from collections.abc import Iterator
from dataclasses import dataclass

import cv2
import numpy as np
import torch
from torch import Tensor

from droid_slam.kernels import depth_filter
from droid_slam.mapping.sampling import confidence_image
from droid_slam.mapping.views import NEIGHBOURS, inverse_poses, neighbours_of, pixel_rays
from droid_slam.result import Keyframes

_KEYFRAMES_AT_ONCE = 16


@dataclass(frozen=True)
class DepthRule:
    """What a pixel must meet. The defaults are those of points.ply."""

    views: int = 3
    """How many of its six neighbours agree; in a shorter segment, the same share of those there are."""
    tolerance: float = 0.02
    """Agreement, as a share of the depth."""
    confidence: float = 0.3
    reach: float = 6.0
    """Greatest depth, over the keyframe's median. Beyond lies the sky."""
    slant: float = 85.0
    """Greatest angle in degrees between surface normal and ray. Steeper is the smear across an edge."""


CLEAN = DepthRule()


def _votes_on(
    device: torch.device,
    poses: Tensor,
    disparities: Tensor,
    intrinsics: Tensor,
    frames: Tensor,
    neighbours: Tensor,
    tolerance: float,
) -> Tensor:
    """`depth_filter` from the host and back. Only the keyframes that it reads go to the device."""
    read = torch.cat([frames, neighbours[neighbours >= 0]]).unique()
    places = torch.searchsorted(read, frames), torch.searchsorted(read, neighbours).where(neighbours >= 0, -1)
    arrays = poses[read], disparities[read], intrinsics, *places
    poses, disparities, intrinsics, frames, neighbours = (array.to(device) for array in arrays)
    return depth_filter(poses, disparities, intrinsics, frames, neighbours, tolerance).cpu()


def trusted_pixels(
    keyframes: Keyframes, rule: DepthRule = CLEAN, device: torch.device | None = None
) -> Iterator[np.ndarray]:
    """An (H, W) bool mask for each keyframe in turn. The views are compared on `device`, or the CPU."""
    poses = torch.from_numpy(inverse_poses(keyframes.poses)).float()
    disparities = torch.from_numpy(keyframes.disparities)
    intrinsics = torch.tensor(keyframes.intrinsics).float()
    neighbours = torch.from_numpy(neighbours_of(keyframes))
    needed = ((neighbours >= 0).sum(1) * rule.views / NEIGHBOURS).ceil().int().tolist()
    directions = np.ascontiguousarray(pixel_rays(keyframes).transpose(2, 0, 1))
    for first in range(0, len(keyframes), _KEYFRAMES_AT_ONCE):
        chunk = torch.arange(first, min(first + _KEYFRAMES_AT_ONCE, len(keyframes)))
        arrays = poses, disparities, intrinsics, chunk, neighbours[chunk]
        counts = (
            _votes_on(device, *arrays, rule.tolerance) if device else depth_filter(*arrays, rule.tolerance)
        )
        for index, agreeing in zip(chunk.tolist(), counts.numpy(), strict=True):
            disparity = keyframes.disparities[index]
            confident = (confidence_image(keyframes, index) >= rule.confidence) & (disparity > 0)
            yield (
                confident
                & (agreeing >= needed[index])
                & _within_reach(disparity, confident, rule.reach)
                & facing(disparity, directions, keyframes.intrinsics, rule.slant)
            )


def trusted_depths(keyframes: Keyframes, device: torch.device | None = None) -> Iterator[np.ndarray]:
    """(H, W) float32 depth along z for each keyframe in turn; 0 where it is not trusted."""
    for disparity, trusted in zip(
        keyframes.disparities, trusted_pixels(keyframes, CLEAN, device), strict=True
    ):
        yield np.divide(1, disparity, out=np.zeros_like(disparity), where=trusted)


def surface_normals(disparity: np.ndarray, directions: np.ndarray, intrinsics: np.ndarray) -> np.ndarray:
    """(3, H, W) vectors n that point away from the camera, with n . direction = disparity.

    `directions` is (3, H, W) with z = 1. On a plane, disparity is linear in it, so n is the gradient.
    """
    x = cv2.Sobel(
        disparity, cv2.CV_32F, 1, 0, ksize=1, scale=intrinsics[0] / 2, borderType=cv2.BORDER_REPLICATE
    )
    y = cv2.Sobel(
        disparity, cv2.CV_32F, 0, 1, ksize=1, scale=intrinsics[1] / 2, borderType=cv2.BORDER_REPLICATE
    )
    return np.stack([x, y, disparity - x * directions[0] - y * directions[1]])


def _within_reach(disparity: np.ndarray, confident: np.ndarray, reach: float) -> np.ndarray:
    sample = disparity[::4, ::4][confident[::4, ::4]]
    return disparity >= (np.median(sample) / reach if sample.size else 0)


def facing(disparity: np.ndarray, directions: np.ndarray, intrinsics: np.ndarray, slant: float) -> np.ndarray:
    """(H, W) bool: where the surface is seen within `slant` degrees of head-on."""
    normals = surface_normals(disparity, directions, intrinsics)
    squared_lengths = np.square(normals).sum(0) * np.square(directions).sum(0)
    return np.square(disparity) >= float(np.cos(np.radians(slant))) ** 2 * squared_lengths
