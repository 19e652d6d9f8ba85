"""The signs of trouble in a map, frame by frame."""

from typing import NamedTuple
from weakref import WeakKeyDictionary

import cv2
import numpy as np

from droid_slam.geometry.projection import CELL
from droid_slam.slam.graph.frame import Frame
from droid_slam.slam.graph.keyframes import KeyframeMap
from droid_slam.slam.verdict.fit import Fit

_MOVING_SHARE = 0.2  # of a keyframe; static scenes reach a sixth
_MIN_LINKED = 0.03  # of a keyframe; clean recordings stay above twice this
_MIN_EXPLAINED = 0.25  # of its texture
_MIN_EXTENT = 0.5  # of its texture's
_MIN_CORNERED = 0.22  # of its cells; a blurred desk has 0.28, tiled walls 0.1
_CORNER_WINDOW, _CORNER_STRENGTH = 7, 1e-4  # pixels; in the unit of cv2.cornerMinEigenVal


class Symptoms(NamedTuple):
    """(N,) bool. A keyframe's symptom covers the frames up to its two neighbours."""

    moving: np.ndarray  # much of the image was marked as moving by itself
    unexplained: np.ndarray  # little of the texture lies where the geometry puts it
    narrow: np.ndarray  # what does is all in one part of the image
    unlinked: np.ndarray  # too little is seen from three places to carry the scale along
    bare: np.ndarray  # there are hardly any corners, and lines leave the motion open

    @property
    def of_error(self) -> np.ndarray:
        """Something that moves is a risk; the others show that it, or something else, did harm."""
        return self.unexplained | self.narrow | self.unlinked | self.bare


def is_narrow(fit: Fit) -> np.ndarray:
    """(K,) bool: what the geometry explains is all in one part of the keyframe."""
    return fit.explained_extent < _MIN_EXTENT * fit.textured_extent


def _lasting(flags: np.ndarray) -> np.ndarray:
    """(K,) those with a neighbour that is set too. One keyframe alone may only have poor depth."""
    padded = np.pad(flags, 1)
    return flags & (padded[:-2] | padded[2:])


_bare: WeakKeyDictionary[Frame, bool] = WeakKeyDictionary()


def _is_bare(frame: Frame) -> bool:
    """Several judges ask, so the answer is kept."""
    if frame not in _bare:
        _bare[frame] = _has_few_corners(frame)
    return _bare[frame]


def _has_few_corners(frame: Frame) -> bool:
    strength = cv2.cornerMinEigenVal(frame.greys[CELL].cpu().numpy(), _CORNER_WINDOW)
    corners = cv2.dilate(strength, np.ones((CELL // 2 + 1,) * 2))[::CELL, ::CELL] > _CORNER_STRENGTH
    usable = frame.usable.cpu().numpy()
    return bool((corners * usable).sum() < _MIN_CORNERED * usable.sum())


def find_symptoms(keyframes: KeyframeMap, fit: Fit, count: int) -> Symptoms:
    """For the first `count` rows of the trajectory."""
    rows = [frame.row for frame in keyframes.frames]
    has_sensor = np.array(
        [frame.right is not None or frame.sensor is not None for frame in keyframes.frames], bool
    )
    checked = fit.textured > 0
    at_keyframes = Symptoms(
        moving=_lasting((keyframes.trust < 1).float().mean((1, 2)).cpu().numpy() > _MOVING_SHARE),
        unexplained=_lasting(fit.explained < _MIN_EXPLAINED * fit.textured),
        narrow=_lasting(is_narrow(fit)),
        unlinked=checked & ~has_sensor & (fit.linked < _MIN_LINKED),
        bare=checked & ~has_sensor & np.array([_is_bare(frame) for frame in keyframes.frames], bool),
    )
    return Symptoms(
        *(
            np.interp(range(count), rows, flags) > 0 if rows else np.zeros(count, bool)
            for flags in at_keyframes
        )
    )
