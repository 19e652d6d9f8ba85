"""What the pipeline drives in place of hindsight's review, when the input is 360 degree video."""

import logging
from dataclasses import dataclass

from droid_slam.config import Config
from droid_slam.errors import InputError
from droid_slam.geometry.camera import Camera
from droid_slam.inputs.sequence import Sequence
from droid_slam.inputs.spherical import MODEL
from droid_slam.result import Result
from droid_slam.slam.motion.overlay import SAMPLES, overlay_of
from droid_slam.sphere.tracker import SphereTracker

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class SphereRun:
    """The caller feeds `best`, which is the only attempt."""

    best: SphereTracker

    def finish(self, progress: bool = False) -> Result:
        result = self.best.finish()
        for warning in result.warnings:
            logger.warning(warning)
        return result


def sphere_run(sequence: Sequence, config: Config, has_map: bool, has_imu: bool) -> SphereRun | None:
    """None unless the input is equirectangular. A file is first surveyed for what is fixed to the camera."""
    camera, overlay = sequence.camera, None
    if not isinstance(camera, Camera) or camera.model != MODEL:
        return None
    if sequence.mode != "mono":
        raise InputError("360 degree video is tracked without depth or a second camera: pass --mode mono.")
    if has_map:
        raise InputError("360 degree video cannot be tracked in a saved map: leave out --map.")
    if has_imu:
        raise InputError("360 degree video cannot be tracked with an IMU: leave out --imu.")
    if config.hindsight and not sequence.live:
        overlay = overlay_of(frame.image for frame in sequence.sample(SAMPLES))
    logger.info(f"{sequence.name} is 360 degree video, and is tracked in six faces.")
    return SphereRun(SphereTracker(camera, sequence.size[::-1], config, overlay))
