"""Poses of ordinary frames, held relative to a keyframe so that they follow its corrections."""

from collections.abc import Sequence
from typing import NamedTuple

from torch import Tensor

from droid_slam.geometry import se3
from droid_slam.slam.graph.indices import distinct, index_tensor
from droid_slam.slam.graph.keyframes import KeyframeMap


class RelativePose(NamedTuple):
    row: int  # of the keyframe
    motion: tuple[float, ...]  # keyframe-to-frame pose, in units of the keyframe's typical depth

    @classmethod
    def at(cls, row: int) -> "RelativePose":
        """The keyframe itself."""
        return cls(row, (0, 0, 0, 0, 0, 0, 1))


def relative_to(keyframes: KeyframeMap, index: int, poses: Tensor) -> list[RelativePose]:
    """Express (F, 7) world-to-camera poses relative to keyframe `index`."""
    motions = se3.scaled(se3.relative(keyframes.poses[index], poses), keyframes.typical_disparity(index))
    return [RelativePose(keyframes.frames[index].row, tuple(motion)) for motion in motions.tolist()]


def resolve(keyframes: KeyframeMap, poses: Sequence[RelativePose]) -> Tensor:
    """(F, 7) world-to-camera poses, as the keyframes lie now."""
    indices = [keyframes.index_of(each.row) for each in poses]
    used, places = distinct(indices, keyframes.device)
    depths = 1 / keyframes.typical_disparity(index_tensor(used, keyframes.device))[places, None]
    motions = keyframes.poses.new_tensor([each.motion for each in poses])
    return se3.compose(se3.scaled(motions, depths), keyframes.poses[index_tensor(indices, keyframes.device)])
