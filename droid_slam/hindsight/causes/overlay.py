"""Something is fixed to the camera."""

from droid_slam.hindsight.attempt import Plan
from droid_slam.hindsight.clip import Clip
from droid_slam.slam.motion.overlay import SAMPLES, overlay_of


def survey(plan: Plan, clip: Clip) -> Plan:
    return plan.assuming(overlay=overlay_of(frame.image for frame in clip.sample(SAMPLES)))
