"""A start for the motion and the depths of each burst of frames, which needs no earlier estimate."""

import cv2
import numpy as np

from droid_slam.slam.calibration.reprojection import ACROSS, FOCAL, Estimate, Reprojection, rays_of
from droid_slam.slam.calibration.sparse_adjustment import match_costs
from droid_slam.slam.calibration.tracks import Tracks

_TOLERANCE = 0.006  # of the half diagonal
_CONFIDENCE, _DRAWS = 0.99, 100
_MIN_INLIERS = 8
_FAR = 0.01  # of the median disparity
_STOP = cv2.TERM_CRITERIA_COUNT | cv2.TERM_CRITERIA_EPS, 6, 1e-6
_SCALE = 0.1  # cells


def _on_plane(rays: np.ndarray) -> np.ndarray:
    return rays[..., :2] / rays[..., 2:]


def _triangulated(source: np.ndarray, targets: np.ndarray, seen: np.ndarray, poses: np.ndarray) -> np.ndarray:
    """(P,) disparities of (P, 3) rays, from (D, P, 3) rays that are `seen` from (D, 3, 4) relative poses."""
    by_disparity = np.cross(targets, poses[:, None, :, 3]) * seen[..., None]
    at_infinity = np.cross(targets, source @ poses[..., :3].swapaxes(1, 2))
    return -(by_disparity * at_infinity).sum((0, 2)) / (by_disparity**2).sum((0, 2)).clip(1e-12)


def _poses(
    source: np.ndarray, targets: np.ndarray, seen: np.ndarray, second: int, tolerance: float
) -> np.ndarray | None:
    """(D, 3, 4) from the essential matrix of the `second` view; the others are fitted to its depths."""
    known = seen[second].copy()
    if known.sum() < _MIN_INLIERS:
        return None
    pair = _on_plane(source[known]), _on_plane(targets[second, known]), np.eye(3)
    essential, inliers = cv2.findEssentialMat(*pair, cv2.USAC_FAST, _CONFIDENCE, tolerance, _DRAWS)
    if essential is None or inliers.sum() < _MIN_INLIERS:
        return None
    known[known] = inliers.ravel() > 0
    _, rotation, shift, *_ = cv2.recoverPose(essential[:3], *pair, distanceThresh=1e6, mask=inliers)
    disparities = _triangulated(source, targets[[second]], seen[[second]], np.c_[rotation, shift][None])
    if not (typical := np.median(disparities[known])) > 0:
        return None
    points, poses = (
        source / (disparities / typical).clip(_FAR)[:, None],
        np.tile(np.eye(3, 4), (len(seen), 1, 1)),
    )
    for pose, rays, used in zip(poses, targets, seen & known, strict=True):
        if used.sum() >= _MIN_INLIERS:
            at_rest = np.zeros((3, 1)), np.zeros((3, 1))
            turn, shift = cv2.solvePnPRefineLM(
                points[used], _on_plane(rays[used]), np.eye(3), np.zeros(4), *at_rest, _STOP
            )
            pose[:] = np.c_[cv2.Rodrigues(turn)[0], shift]
    return poses


def _from_side(tracks: Tracks, estimate: Estimate, side: int) -> Estimate:
    lens, zooms, poses, disparities = (each.copy() for each in estimate)
    sources = rays_of(lens, zooms[: len(tracks)], tracks.points)[0]
    for burst, partners in enumerate(tracks.partners):
        unskewed = tracks.targets[burst] - tracks.skews[burst] @ lens[ACROSS:]
        source, targets = sources[burst], rays_of(lens, zooms[partners], unskewed)[0]
        seen = (tracks.weights[burst] > 0) & (targets[..., 2] > 0) & (source[:, 2] > 0)
        apart = side * (tracks.timestamps[partners] - tracks.timestamps[burst])
        second = int(np.argmax(apart * seen.sum(1) ** 2))
        if (found := _poses(source, targets, seen, second, _TOLERANCE / np.exp(lens[FOCAL]))) is not None:
            poses[partners, :3] = found
            disparities[burst] = _triangulated(source, targets, seen, found).clip(0)
    return Estimate(lens, zooms, poses, disparities)


def best_of(tracks: Tracks, first: Estimate, second: Estimate) -> Estimate:
    """Burst by burst, of two estimates with one lens and the same zooms."""
    costs = [match_costs(tracks, Reprojection(tracks, each), _SCALE).sum(1) for each in (first, second)]
    poses, wins = first.poses.copy(), costs[1] < costs[0]
    poses[tracks.partners[wins]] = second.poses[tracks.partners[wins]]
    disparities = np.where(wins[:, None], second.disparities, first.disparities)
    return first._replace(poses=poses, disparities=disparities)


def started_afresh(tracks: Tracks, estimate: Estimate) -> Estimate:
    """Through the same lens, from a frame before each burst's middle or from one after it."""
    return best_of(tracks, _from_side(tracks, estimate, -1), _from_side(tracks, estimate, 1))
