"""What can be known of the lens before tracking: from what photos state, or from a few bursts of frames."""

from dataclasses import replace

import numpy as np

from droid_slam.geometry.camera import Camera
from droid_slam.hindsight.attempt import Plan
from droid_slam.hindsight.bursts import read_bursts
from droid_slam.hindsight.clip import Clip
from droid_slam.slam.calibration.corners import Burst
from droid_slam.slam.calibration.survey import ENOUGH_MATCHES, estimate_lens, places_of_bursts


def _camera(clip: Clip, overlay: np.ndarray | None, focal: float | None) -> Camera | None:
    bursts: list[Burst] = []
    for around in places_of_bursts(len(clip.within_reach())):
        bursts += (more := read_bursts(clip, around, overlay))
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
