"""Sparse points with the places where other keyframes see them.

The dense map says where to look, and the images say where the point is seen. So the reprojection error of
these tracks is a measurement of the map's depth and poses.
"""

from dataclasses import dataclass

import cv2
import numpy as np

from droid_slam.mapping.filtering import trusted_pixels
from droid_slam.mapping.views import neighbours_of, pixel_rays, pose_matrices
from droid_slam.result import Keyframes

MAX_ERROR = 4.0
"""Pixels. An observation further than this from its point is a mismatch, as in COLMAP's mapper."""
_CORNERS = 600
_CORNER_QUALITY = 0.01
_CORNER_SPACING = 4
_PATCH = (11, 11)
_MAX_ROUND_TRIP = 0.5  # pixels between a corner and its match, matched back
_HIDDEN = 0.1  # share of its depth by which a point may lie off another view's surface
_BACKGROUND_BLUR = 6.0  # pixels


@dataclass(frozen=True)
class Tracks:
    """P points and O observations of them, two or more each."""

    points: np.ndarray  # (P, 3) in the world
    colours: np.ndarray  # (P, 3) uint8, RGB
    point: np.ndarray  # (O,) which point is seen
    keyframe: np.ndarray  # (O,) by which keyframe
    pixel: np.ndarray  # (O, 2) where, x first
    error: np.ndarray  # (O,) pixels from there to the point's projection

    def point_errors(self) -> np.ndarray:
        """(P,) each point's mean error."""
        return np.bincount(self.point, self.error) / np.bincount(self.point)


def find_tracks(keyframes: Keyframes) -> Tracks:
    matrices, directions = pose_matrices(keyframes.poses), pixel_rays(keyframes)
    neighbours = neighbours_of(keyframes)
    seen: list[list[np.ndarray]] = [[] for _ in neighbours]
    points, colours = [np.empty((0, 3))], [np.empty((0, 3), np.uint8)]
    observations = [np.empty((0, 5))]  # point, keyframe, x, y, error
    total = 0
    for source, trusted in enumerate(trusted_pixels(keyframes)):
        detail = _detail(keyframes.images[source])
        corners = _new_corners(detail, trusted, seen[source])
        if len(corners) == 0:
            continue
        rows = [
            np.column_stack(
                [np.arange(len(corners)), np.full(len(corners), source), corners, np.zeros(len(corners))]
            )
        ]
        for target in neighbours[source][neighbours[source] >= 0]:
            motion = np.linalg.inv(matrices[target]) @ matrices[source]
            coords, visible = _reproject(keyframes, directions, source, target, motion)
            which, pixels, errors = _match(
                detail, _detail(keyframes.images[target]), coords, visible, corners
            )
            rows.append(np.column_stack([which, np.full(len(which), target), pixels, errors]))
            seen[target].append(pixels)

        found = np.concatenate(rows)
        corner = found[:, 0].astype(int)
        matched = np.bincount(corner) >= 2
        found[:, 0] = total + np.cumsum(matched)[corner] - 1
        observations.append(found[matched[corner]])
        total += matched.sum()
        x, y = corners[matched].T
        in_camera = directions[y, x] / keyframes.disparities[source, y, x, None]
        points.append(in_camera @ matrices[source, :3, :3].T + matrices[source, :3, 3])
        colours.append(keyframes.images[source, y, x])

    table = np.concatenate(observations)
    point, keyframe = table[:, :2].astype(np.int64).T
    return Tracks(
        np.concatenate(points), np.concatenate(colours), point, keyframe, table[:, 2:4], table[:, 4]
    )


def _detail(image: np.ndarray) -> np.ndarray:
    """Grey, less its local mean, so that a change of exposure does not move a match."""
    grey = cv2.cvtColor(image, cv2.COLOR_RGB2GRAY)
    return cv2.addWeighted(grey, 1, cv2.GaussianBlur(grey, (0, 0), _BACKGROUND_BLUR), -1, 128)


def _new_corners(detail: np.ndarray, trusted: np.ndarray, seen: list[np.ndarray]) -> np.ndarray:
    """(C, 2) whole pixels with trusted depth, away from the points that this keyframe already sees."""
    free = trusted.astype(np.uint8)
    for pixels in seen:
        for x, y in pixels.round().astype(int).tolist():
            cv2.circle(free, (x, y), _CORNER_SPACING // 2, (0,), -1)
    corners = cv2.goodFeaturesToTrack(detail, _CORNERS, _CORNER_QUALITY, _CORNER_SPACING, mask=free)
    return np.empty((0, 2), int) if corners is None else corners.reshape(-1, 2).astype(int)


def _reproject(
    keyframes: Keyframes, directions: np.ndarray, source: int, target: int, motion: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Where each source pixel lands (H, W, 2) and whether it is seen there. `motion` is source-to-target."""
    disparity, motion = keyframes.disparities[source], motion.astype(np.float32)
    moved = directions @ motion[:3, :3].T + disparity[..., None] * motion[:3, 3]
    z = np.maximum(moved[..., 2], 1e-3)
    focal, centre = keyframes.intrinsics.astype(np.float32).reshape(2, 2)
    coords = moved[..., :2] / z[..., None] * focal + centre
    there = cv2.remap(keyframes.disparities[target], coords[..., 0], coords[..., 1], cv2.INTER_NEAREST)
    return coords, np.abs(there * z - disparity) < _HIDDEN * disparity


def _match(
    source: np.ndarray, target: np.ndarray, coords: np.ndarray, visible: np.ndarray, corners: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Which corners are found in the target, where, and how far from where `coords` expects them."""
    which = np.flatnonzero(visible[corners[:, 1], corners[:, 0]])
    if len(which) == 0:
        return which, np.empty((0, 2)), np.empty(0)
    # Warping first takes rotation and foreshortening out of the patches.
    warped = cv2.remap(
        target, coords[..., 0], coords[..., 1], cv2.INTER_LINEAR, borderMode=cv2.BORDER_REPLICATE
    )
    start = corners[which].astype(np.float32)
    end, found = _follow(source, warped, start)
    back, found_back = _follow(warped, source, end)
    pixels = cv2.remap(coords, end[None, :, 0], end[None, :, 1], cv2.INTER_LINEAR, borderValue=(np.nan,) * 2)[
        0
    ]
    errors = np.linalg.norm(pixels - coords[corners[which, 1], corners[which, 0]], axis=1)
    inside = ((pixels >= 0) & (pixels <= np.array(target.shape[::-1]) - 1)).all(1)
    returned = np.linalg.norm(back - start, axis=1) < _MAX_ROUND_TRIP
    good = found & found_back & returned & inside & (errors < MAX_ERROR)
    return which[good], pixels[good], errors[good]


def _follow(source: np.ndarray, target: np.ndarray, start: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    end, found, _ = cv2.calcOpticalFlowPyrLK(source, target, start, start.copy(), winSize=_PATCH, maxLevel=1)
    return end.reshape(-1, 2), found.ravel() > 0
