"""Replaces stretches of one solution by those of another."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
import torch

from droid_slam.geometry import se3
from droid_slam.hindsight.agreement import Agreement
from droid_slam.hindsight.solution import Solution
from droid_slam.slam.graph.keyframes import KeyframeMap
from droid_slam.slam.graph.system import System

_Label = tuple[int, int]  # a piece, and a submap or segment in it


def _numbered(labels: Sequence[_Label], joined: dict[_Label, _Label]) -> list[int]:
    """Submaps and segments are named after their first keyframe."""
    names: dict[_Label, int] = {}
    numbers = []
    for index, label in enumerate(labels):
        while label in joined:
            label = joined[label]
        numbers.append(names.setdefault(label, index))
    return numbers


def _labels(pieces: Sequence[KeyframeMap], kind: str, breaks: np.ndarray) -> list[int]:
    """For all the pieces' keyframes. What meets at a cut becomes one, unless (N,) `breaks` lie between."""
    pieces = [piece for piece in pieces if len(piece)]
    labels = [[(place, name) for name in getattr(piece, kind)] for place, piece in enumerate(pieces)]
    joined = {
        labels[place + 1][0]: labels[place][-1]
        for place, (earlier, later) in enumerate(pairwise(pieces))
        if not breaks[earlier.frames[-1].row : later.frames[0].row].any()
    }
    return _numbered([label for piece in labels for label in piece], joined)


def splice(
    system: System, old: Solution, new: Solution, taken: Sequence[range], agreement: Agreement
) -> None:
    """`old` is the system's own solution. It gets `new`'s keyframes and poses in the `taken` rows."""
    cuts = [0, *(row for rows in taken for row in (rows.start, rows.stop)), len(old.path.poses)]
    pieces, poses, tracked, moving, with_depth = [], [], [], [], []
    before = after = se3.identity(device="cpu")
    growth, previous = 1.0, None
    for place, rows in enumerate(range(*ends) for ends in pairwise(cuts)):
        if not rows:
            continue
        solution = new if place % 2 else old
        path, keyframes = solution.path, solution.keyframes
        if previous is not None:
            # Each piece is moved and scaled to meet the one before, at a frame that both solutions have.
            row = min(rows.start, agreement.rows[-1])
            after = se3.compose(
                se3.scaled(se3.relative(before, previous.path.poses[row - previous.path.first]), growth),
                after,
            )
            before = path.poses[row - path.first]
            ratio = old.keyframes.units_per_metre / new.keyframes.units_per_metre
            ratio = ratio if keyframes.is_metric() else agreement.growth_near(row)
            growth *= ratio if solution is new else 1 / ratio
        else:
            units_per_metre = keyframes.units_per_metre
        piece = keyframes.subset([index for index, frame in enumerate(keyframes.frames) if frame.row in rows])
        piece.move(slice(None), before.to(piece.device), after.to(piece.device), growth)
        pieces.append(piece)
        poses.append(
            se3.compose(se3.scaled(se3.relative(before, path.poses[path.within(rows)]), growth), after)
        )
        tracked.append(path.tracked[path.within(rows)])
        moving.append(solution.moving[path.within(rows)])
        with_depth += [submap in solution.with_depth for submap in piece.submaps]
        previous = solution

    keyframes = system.map
    keyframes.become(pieces)
    culled = system.trajectory.stand_ins(cuts[-1]) != np.arange(cuts[-1])
    keyframes.submaps[:] = _labels(pieces, "submaps", culled)
    keyframes.segments[:] = _labels(pieces, "segments", np.zeros_like(culled))
    keyframes.units_per_metre = units_per_metre
    if 2 * sum(map(len, taken)) > len(old.path.poses):
        keyframes.intrinsics.copy_(new.keyframes.intrinsics)
        keyframes.readout = new.keyframes.readout
    # The world is the first keyframe's camera.
    origin, identity = keyframes.poses[0].clone(), se3.identity(device=keyframes.device)
    keyframes.move(slice(None), origin, identity, 1.0)
    system.submaps_with_depth = {name for name, has in zip(keyframes.submaps, with_depth, strict=True) if has}
    path_poses = se3.relative(origin, torch.cat(poses).to(keyframes.device))
    system.trajectory.restart(path_poses, np.concatenate(tracked), np.concatenate(moving))
