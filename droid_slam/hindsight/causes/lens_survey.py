"""What can be known of the lens before tracking: from what photos state, or from a few bursts of frames."""

from contextlib import closing
from dataclasses import replace

import numpy as np

from droid_slam.geometry.camera import Camera
from droid_slam.hindsight.attempt import Plan
from droid_slam.hindsight.clip import Clip
from droid_slam.slam.calibration.corners import Burst, Picture, follow
from droid_slam.slam.calibration.survey import ENOUGH_MATCHES, estimate_lens, places_of_bursts


def _bursts(clip: Clip, around: dict[int, list[int]], overlay: np.ndarray | None) -> list[Burst]:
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


def _camera(clip: Clip, overlay: np.ndarray | None, focal: float | None) -> Camera | None:
    bursts: list[Burst] = []
    for around in places_of_bursts(len(clip.within_reach())):
        bursts += (more := _bursts(clip, around, overlay))
        if not more or sum(burst.matches for burst in bursts) >= ENOUGH_MATCHES:
            break
    return estimate_lens(bursts, focal)


def survey(plan: Plan, clip: Clip) -> Plan:
    stated = plan.camera if isinstance(plan.camera, Camera) else None
    if stated and (zoom := clip.stated_zoom()) is not None:
        plan = replace(plan, camera=stated.refocused(zoom.common_view))
        return plan.assuming(zoom=zoom.relative_to(zoom.common_view))
    if plan.camera is not None and not (plan.config.solve_focal and stated and not any(stated.distortion)):
        return plan
    camera = _camera(clip, plan.assumptions.overlay, stated.fx if stated else None)
    # A stated pinhole is as good a start as ours.
    if camera is None or (stated and not camera.distortion):
        return plan
    plan = replace(plan, camera=camera, config=replace(plan.config, solve_focal=True))
    return plan.assuming(lens_is_estimated=True)
