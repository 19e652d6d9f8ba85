"""Reads the trajectory and the map off a system, in the caller's frames and units."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from droid_slam import spill
from droid_slam.config import Config
from droid_slam.geometry import se3
from droid_slam.geometry.motion import Motion
from droid_slam.geometry.projection import CELL
from droid_slam.network.dba import CONFIDENCE_TO_INFORMATION
from droid_slam.result import Keyframes, Result
from droid_slam.slam.graph.inertial import InertialFindings
from droid_slam.slam.graph.keyframes import KeyframeMap
from droid_slam.slam.graph.relative_pose import resolve
from droid_slam.slam.graph.system import System
from droid_slam.slam.matching.flow import interpolate_cells
from droid_slam.slam.preprocessing import Preprocessor
from droid_slam.slam.verdict.doubts import find_doubts, verdict_of

_MATCH_DEVIATION = 0.1  # cells, for a match of full confidence
_HALF_CONFIDENT_ERROR = 0.1  # of the depth


class Path(NamedTuple):
    poses: Tensor  # (N, 7) world-to-camera in working units
    tracked: np.ndarray  # (N,) bool
    segments: np.ndarray  # (N,)


def _segment_numbers(system: System) -> np.ndarray:
    return np.unique(np.array(system.map.segments, np.int64), return_inverse=True)[1]


def _as_turns(keyframes: KeyframeMap, indices: list[int], poses: Tensor) -> Tensor:
    """(F, 7) world-to-camera poses at their keyframes' centres: with no depth, a shift is really a turn."""
    references = keyframes.poses[indices].cpu()
    motions = se3.relative(references, poses)
    x, y, _ = (motions[:, :3] * keyframes.typical_disparity(slice(None))[indices, None].cpu()).unbind(-1)
    zero = torch.zeros_like(x)
    turns = se3.exp(torch.stack([zero, zero, zero, -y, x, zero], -1))
    return se3.compose(se3.compose(turns, se3.scaled(motions, 0.0)), references)


def trajectory(system: System, count: int) -> Path:
    """Poses for rows 0 to `count`. Those that were not tracked are interpolated, or held at the ends."""
    keyframes, placements = system.map, system.trajectory.placements()
    tracked = np.zeros(count, bool)
    if not placements:
        return Path(se3.identity(count, device="cpu"), tracked, np.zeros(count, np.int64))
    rows = np.array(sorted(placements))
    before, after, shares = zip(*(placements[row] for row in rows), strict=True)
    known = se3.interpolate(
        resolve(keyframes, before).cpu(),
        resolve(keyframes, after).cpu(),
        torch.tensor(shares, device="cpu")[:, None],
    )
    place = torch.from_numpy(np.interp(np.arange(count), rows, np.arange(len(rows))))
    lower, upper = place.floor().long(), place.ceil().long()
    poses = se3.interpolate(known[lower], known[upper], place.frac().float()[:, None])

    tracked[rows] = True
    tracked[list(system.trajectory.unconfirmed)] = False
    indices = np.array([max(0, keyframes.index_of(row)) for row in range(count)])
    segments = _segment_numbers(system)[indices]
    if (flat := ~np.isin(keyframes.submaps, list(system.submaps_with_depth))[indices]).any():
        poses[flat] = _as_turns(keyframes, indices[flat].tolist(), poses[flat])
    # A segment of one frame was never matched with anything, unless there is nothing else.
    tracked &= (np.bincount(segments, tracked)[segments] > 1) | (count == 1)
    return Path(poses, tracked, segments)


def to_output(system: System, poses: Tensor, camera_to_view: Tensor, mounted: bool = True) -> np.ndarray:
    """(..., 7) camera-to-world, of the camera as mounted or of its view, from working world-to-camera poses.

    The world is the first keyframe's camera as mounted.
    """
    to_world = se3.scaled(se3.inverse(poses.cpu().double()), 1 / system.map.units_per_metre)
    to_world = se3.compose(se3.inverse(camera_to_view), to_world)
    return (se3.compose(to_world, camera_to_view) if mounted else to_world).numpy()


def one_to_output(pose: Motion, units_per_metre: float, camera_to_view: Tensor) -> np.ndarray:
    """`to_output` for a single pose."""
    mount = Motion(*camera_to_view.tolist())
    return np.array(mount.inverse().after(pose.inverse().scaled(1 / units_per_metre)).after(mount))


def depth_confidence(keyframes: KeyframeMap) -> np.ndarray:
    """As in `Keyframes`."""
    variance = _MATCH_DEVIATION**2 * CONFIDENCE_TO_INFORMATION / keyframes.information
    return (1 / (1 + variance / (_HALF_CONFIDENT_ERROR * keyframes.disps) ** 2)).nan_to_num().cpu().numpy()


def dense_map(system: System, keyframes: KeyframeMap, camera_to_view: Tensor, bilinear: bool) -> Keyframes:
    """`bilinear` leaves each cell's disparity on its pixel, which the matcher's upsampling may not."""
    frames = keyframes.frames
    shape = (len(keyframes), *(CELL * side for side in keyframes.grid))
    images, disparities = spill.empty((*shape, 3), np.uint8), spill.empty(shape, np.float32)
    for index, frame in enumerate(frames):
        images[index] = frame.rgb
        cells = keyframes.disps[index]
        pixels = interpolate_cells(cells[None])[0] if bilinear else system.matcher.upsample(frame, cells)
        disparities[index] = pixels.cpu().numpy() * system.map.units_per_metre
        if frame.ignored is not None:
            disparities[index][frame.ignored] = 0
        if keyframes.submaps[index] not in system.submaps_with_depth:
            disparities[index] = 0

    return Keyframes(
        frames=np.array([frame.row for frame in frames], np.int64),
        timestamps=np.array([frame.timestamp for frame in frames], np.float64),
        poses=to_output(system, keyframes.poses, camera_to_view, mounted=False),
        intrinsics=CELL * keyframes.intrinsics.cpu().double().numpy(),
        images=images,
        disparities=disparities,
        confidence=depth_confidence(keyframes) * (spill.contiguous(disparities[:, ::CELL, ::CELL]) > 0),
        segments=_segment_numbers(system)[: len(frames)],
    )


def sensed_cells(keyframes: KeyframeMap) -> np.ndarray:
    """(K, H/8, W/8) bool: depth that only its own keyframe can know, from a sensor or of a moving thing."""
    sensed = (keyframes.trust < 1).cpu().numpy()
    for cells, frame in zip(sensed, keyframes.frames, strict=True):
        cells &= frame.right is not None
        if frame.sensor is not None:
            cells |= (frame.sensor > 0).cpu().numpy()
    return sensed


def result(
    system: System,
    preprocessor: Preprocessor,
    timestamps: list[float],
    config: Config,
    with_map: bool,
    bilinear: bool = False,
) -> Result:
    camera_to_view = preprocessor.rectification.camera_to_view
    with system.timed("map"):
        path, felt = trajectory(system, len(timestamps)), InertialFindings()
        if inertial := system.parts.inertial:
            inertial.fill(np.array(timestamps), path.poses, path.tracked, path.segments)
            felt = inertial.findings(len(timestamps))
        keyframes = dense_map(
            system, system.map if with_map else system.map.subset([]), camera_to_view, bilinear
        )
        doubts = find_doubts(system, path.poses, path.tracked, path.segments, config.solve_focal)
    doubts += felt.doubts
    camera = (
        preprocessor.estimated_camera(keyframes.intrinsics) if config.solve_focal else preprocessor.camera
    )
    return Result(
        timestamps=np.array(timestamps, np.float64),
        poses=to_output(system, path.poses, camera_to_view),
        tracked=path.tracked,
        segments=path.segments,
        keyframes=keyframes,
        intrinsics=np.array(camera.intrinsics, np.float64),
        metric=system.map.is_metric() or felt.metric,
        gravity=felt.gravity,
        config=config,
        warnings=(*felt.notes, *map(str, doubts)),
        counts=dict(system.counts),
        timings=dict(system.timings),
        verdict=verdict_of(doubts, path.tracked),
        doubts=tuple(doubts),
        camera=camera,
        input_size=preprocessor.input_size,
        view_rotation=se3.rotation_matrix(camera_to_view).numpy(),
        frame_intrinsics=preprocessor.frame_intrinsics(camera, timestamps),
        overlay=preprocessor.overlay,
        moving=system.trajectory.moving(len(timestamps)),
        stand_ins=system.trajectory.stand_ins(len(timestamps)) if "culled" in system.counts else None,
    )
