"""The pose of every frame, kept relative to the keyframes on both sides of it.

A frame waits for its pose only until those keyframes have settled, so a video is never held in memory.
"""

from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import NamedTuple, Protocol

import numpy as np
from torch import Tensor

from droid_slam.geometry import se3
from droid_slam.slam.graph.frame import Frame
from droid_slam.slam.graph.keyframes import KeyframeMap
from droid_slam.slam.graph.marks import carried_marks
from droid_slam.slam.graph.relative_pose import RelativePose, relative_to, resolve

_MAX_WAITING = 96
_BATCH = 16


class Filler(Protocol):
    def place(
        self, references: list[int], frames: Sequence[Frame], guesses: Tensor | None
    ) -> tuple[Tensor, list[bool]]:
        """(F, 7) world-to-camera poses of frames beside one or two keyframes, and which are confirmed.

        `guesses` are the (F, 7) poses that the frames had while tracking, if they were tracked.
        """


class Placement(NamedTuple):
    """A pose as seen from two keyframes, and how much the second counts."""

    before: RelativePose
    after: RelativePose
    share: float = 0.0


@dataclass
class _Waiting:
    frame: Frame
    pose: RelativePose


class _HandedOver(NamedTuple):
    """A keyframe that was culled on known ground."""

    rows: range  # its own, and those up to the next keyframe
    timestamp: float
    anchor: int  # the row that stands in for them


def shares_between(keyframes: KeyframeMap, references: list[int], frames: Sequence[Frame]) -> Tensor:
    """(F, 1): how far along from the first reference to the last, by time."""
    start, end = (keyframes.frames[references[side]].timestamp for side in (0, -1))
    shares = [(frame.timestamp - start) / (end - start) if end > start else 0.0 for frame in frames]
    return keyframes.poses.new_tensor(shares).clamp(0, 1)[:, None]


class Trajectory:
    def __init__(self, keyframes: KeyframeMap, filler: Filler) -> None:
        self._map, self._filler = keyframes, filler
        self._waiting: dict[int, _Waiting] = {}
        self._placed: dict[int, Placement] = {}
        self._moving: dict[int, np.ndarray] = {}
        self._handed_over: list[_HandedOver] = []
        self.unconfirmed: set[int] = set()
        """Rows whose pose the images did not bear out."""
        self.last_reference_row = -1
        """Keyframes up to this row may carry placed frames."""

    def hold(self, frame: Frame, pose: RelativePose) -> None:
        """Keep a frame until it can be placed."""
        self._waiting[frame.row] = _Waiting(frame, pose)
        if len(self._waiting) > _MAX_WAITING:
            self.fill(sorted(self._waiting)[_BATCH])

    def note(self, frame: Frame, pose: RelativePose) -> None:
        """Keep only a frame's present pose, as its image will come again."""
        self._placed[frame.row] = Placement(pose, pose)
        self.last_reference_row = max(self.last_reference_row, pose.row)

    def take(self, row: int) -> tuple[Frame, RelativePose] | None:
        """Give back a waiting frame, to become a keyframe."""
        waiting = self._waiting.pop(row, None)
        return None if waiting is None else (waiting.frame, waiting.pose)

    def demote(self, index: int) -> None:
        """Keyframe `index` is about to be culled: it and its frames move to the keyframe before."""
        keyframes, frame = self._map, self._map.frames[index]
        self._waiting[frame.row] = _Waiting(frame, RelativePose.at(frame.row))
        orphans = [waiting for waiting in self._waiting.values() if waiting.pose.row == frame.row]
        poses = resolve(keyframes, [waiting.pose for waiting in orphans])
        for waiting, moved in zip(orphans, relative_to(keyframes, index - 1, poses), strict=True):
            waiting.pose = moved
        if frame.row <= self.last_reference_row:
            for row, (before, after, _) in self._placed.items():
                if frame.row in (before.row, after.row):
                    (moved,) = relative_to(keyframes, index - 1, resolve(keyframes, [before]))
                    self._placed[row] = Placement(moved, moved)

    def hand_over(self, index: int, pair: KeyframeMap) -> None:
        """Keyframe `index` is about to be culled: it and its placed frames move to an older one.

        `pair` holds the older keyframe, and then this one as it lies by that.
        """
        earlier, frame, later = self._map.frames[index - 1 : index + 2]
        first = max(earlier.row, self._handed_over[-1].rows.start if self._handed_over else 0)
        self._placed[frame.row] = Placement(RelativePose.at(frame.row), RelativePose.at(frame.row))
        rows = [row for row in range(first, later.row) if row in self._placed]
        own = list({side for row in rows for side in self._placed[row][:2] if side.row == frame.row})
        moved = dict(zip(own, relative_to(pair, 0, resolve(pair, own)), strict=True))
        for row in rows:
            before, after, share = self._placed[row]
            self._placed[row] = Placement(moved.get(before, before), moved.get(after, after), share)
        if (marks := (self._map.trust[index] < 1).cpu().numpy()).any():
            self._moving[frame.row] = marks
        self._handed_over.append(
            _HandedOver(range(frame.row, later.row), frame.timestamp, pair.frames[0].row)
        )

    def stand_ins(self, count: int) -> np.ndarray:
        """As in `Result`, for the first `count` rows."""
        stand_ins = np.arange(count)
        for rows, _, anchor in self._handed_over:
            stand_ins[rows.start : rows.stop] = anchor
        return stand_ins

    def _neighbours(self, index: int) -> list[int]:
        submaps, poses = self._map.submaps, self._map.poses
        # Keyframes that were only collected, and never adjusted, share one pose.
        has_next = submaps[index + 1 : index + 2] == [submaps[index]] and not poses[index].equal(
            poses[index + 1]
        )
        return [index, index + 1] if has_next else [index]

    def _place(self, index: int, frames: Sequence[Frame], guesses: Tensor | None) -> None:
        keyframes, references = self._map, self._neighbours(index)
        poses, confirmed = self._filler.place(references, frames, guesses)
        sides = (relative_to(keyframes, references[side], poses) for side in (0, -1))
        shares = shares_between(keyframes, references, frames)[:, 0].tolist()
        for frame, found, *placement in zip(frames, confirmed, *sides, shares, strict=True):
            self._placed[frame.row] = Placement(*placement)
            self._waiting.pop(frame.row, None)
            if (moving := carried_marks(keyframes, references, frame)) is not None:
                self._moving[frame.row] = moving
            (self.unconfirmed.discard if found else self.unconfirmed.add)(frame.row)
        self.last_reference_row = max(self.last_reference_row, keyframes.frames[references[-1]].row)

    def fill(self, until_row: float) -> None:
        """Place the waiting frames before this row."""
        due = [self._waiting[row] for row in sorted(self._waiting) if row < until_row]
        for index, group in groupby(due, lambda waiting: self._map.index_of(waiting.frame.row)):
            members = list(group)
            for start in range(0, len(members), _BATCH):
                batch = members[start : start + _BATCH]
                guesses = resolve(self._map, [waiting.pose for waiting in batch])
                self._place(index, [waiting.frame for waiting in batch], guesses)

    def _rehung(self, pose: RelativePose, poses: Tensor) -> RelativePose:
        """On a keyframe, if its own has become an ordinary frame. `poses` are those of all rows."""
        keyframes, index = self._map, max(0, self._map.index_of(pose.row))
        if keyframes.frames[index].row == pose.row:
            return pose
        motion = se3.scaled(poses.new_tensor(pose.motion), 1 / keyframes.typical_disparity(index))
        return relative_to(keyframes, index, se3.compose(motion, poses[pose.row])[None])[0]

    def restart(self, poses: Tensor, tracked: np.ndarray, moving: np.ndarray) -> None:
        """The keyframes were exchanged. Takes (N, 7) world-to-camera poses, and the rest as in `Result`."""
        keyframes, is_own = self._map, self.stand_ins(len(poses)) == np.arange(len(poses))
        placed, self._waiting, self._placed, self.unconfirmed = self._placed, {}, {}, set()
        self._moving = {row: moving[row] for row in np.flatnonzero(tracked).tolist() if moving[row].any()}
        for row in np.flatnonzero(tracked & ~is_own).tolist():
            before, after, share = placed[row]
            self._placed[row] = Placement(self._rehung(before, poses), self._rehung(after, poses), share)
        rows = np.flatnonzero(tracked & is_own).tolist()
        for index, group in groupby(rows, lambda row: max(0, keyframes.index_of(row))):
            members, references = list(group), self._neighbours(index)
            start, end = (keyframes.frames[references[side]].row for side in (0, -1))
            sides = (relative_to(keyframes, references[side], poses[members]) for side in (0, -1))
            for row, before, after in zip(members, *sides, strict=True):
                self._placed[row] = Placement(
                    before, after, max(0, row - start) / (end - start) if end > start else 0
                )

    def _release_before(self, index: int) -> None:
        if index > 0:
            self._map.frames[index - 1].release(keep_features=False)

    def place_again(self, frame: Frame) -> None:
        """Give a frame that was tracked earlier a new pose, against the keyframes as they lie now."""
        index = max(0, self._map.index_of(frame.row))
        self._release_before(index)
        self._place(index, [frame], None)

    def locate(self, frame: Frame) -> Tensor:
        """(7,) world-to-camera pose of any frame, found by its timestamp. Nothing is stored."""
        keyframes = self._map
        if not len(keyframes):
            return se3.identity(device=keyframes.device)
        index = max(0, bisect_right(keyframes.frames, frame.timestamp, key=lambda each: each.timestamp) - 1)
        culled = bisect_right(self._handed_over, frame.timestamp, key=lambda each: each.timestamp) - 1
        if culled >= 0 and self._handed_over[culled].timestamp > keyframes.frames[index].timestamp:
            index = max(0, keyframes.index_of(self._handed_over[culled].anchor))
            return self._filler.place([index], [frame], None)[0][0]
        self._release_before(index)
        return self._filler.place(self._neighbours(index), [frame], None)[0][0]

    def placements(self) -> dict[int, Placement]:
        """By row, for every frame that has a pose: keyframes, placed frames and those still waiting."""
        single = {row: waiting.pose for row, waiting in self._waiting.items()}
        single |= {frame.row: RelativePose.at(frame.row) for frame in self._map.frames}
        return {row: Placement(pose, pose) for row, pose in single.items()} | self._placed

    def moving(self, count: int) -> np.ndarray:
        """(count, H/8, W/8) bool: the cells of each frame that were marked as moving by themselves."""
        moving = np.zeros((count, *self._map.grid), bool)
        for row, cells in self._moving.items():
            moving[row] = cells
        moving[[frame.row for frame in self._map.frames]] = (self._map.trust < 1).cpu().numpy()
        return moving
