"""Reads short bursts of frames from a clip, and follows corners through them."""

from contextlib import closing

import numpy as np

from droid_slam.hindsight.clip import Clip
from droid_slam.slam.calibration.corners import Burst, Picture, follow


def read_bursts(clip: Clip, around: dict[int, list[int]], overlay: np.ndarray | None) -> list[Burst]:
    """`around` has each burst's places in `clip.within_reach()`, by its middle one. Some yield nothing."""
    indices, pictures = clip.within_reach(), {}
    wanted = {indices[place]: place for places in around.values() for place in places}
    with closing(clip.frames_at(wanted)) as frames:
        for frame in frames:
            place, masks = wanted[frame.index], [mask for mask in (overlay, frame.mask) if mask is not None]
            pictures[place] = Picture.of(place, frame.image, np.any(masks, 0) if masks else None)
    bursts = []
    for middle in sorted(around.keys() & pictures):
        readable = [place for place in around[middle] if place in pictures]
        bursts.append(follow([pictures[place] for place in readable], readable.index(middle)))
    return [burst for burst in bursts if burst is not None]
