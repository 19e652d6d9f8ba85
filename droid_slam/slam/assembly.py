"""Puts together the system that the settings ask for."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch

from droid_slam.config import MIN_IMAGE_SIDE, Config
from droid_slam.geometry.camera import Camera, StereoRig
from droid_slam.geometry.imu import Imu
from droid_slam.geometry.projection import CELL
from droid_slam.geometry.rectify import working_size
from droid_slam.slam.assumptions import Assumptions
from droid_slam.slam.calibration.calibrator import Calibrator
from droid_slam.slam.graph.edge import Matcher
from droid_slam.slam.graph.keyframes import KeyframeMap
from droid_slam.slam.graph.schedule import Schedule, settings_of
from droid_slam.slam.graph.system import Parts, System
from droid_slam.slam.paper.schedule import SENSOR_OFFSET, schedule_for
from droid_slam.slam.paper.system import PaperSystem
from droid_slam.slam.preprocessing import Preprocessor, check_image
from droid_slam.slam.tracking.presets import preset_for
from droid_slam.slam.tracking.system import DefaultSystem


class _Design(NamedTuple):
    """All that differs between the two systems, outside their own folders."""

    schedule: Callable[[Config, tuple[int, int] | None], Schedule]  # for a working size, once that is known
    system: Callable[..., System]
    enlarges: bool  # an input that is smaller than the schedule's area
    sensor_offset: int
    rolling_shutter: bool
    finds_overlay: bool


_DESIGNS = {
    "original": _Design(
        lambda config, _: schedule_for(config), PaperSystem, True, SENSOR_OFFSET, False, False
    ),
    "default": _Design(preset_for, DefaultSystem, False, 0, True, True),
}


class Assembly(NamedTuple):
    preprocessor: Preprocessor
    system: System
    config: Config  # with all that was left open filled in


def assemble(
    camera: Camera | StereoRig | None,
    image: np.ndarray,
    config: Config,
    make_matcher: Callable[[torch.device], Matcher],
    devices: tuple[torch.device, torch.device],
    two_pass: bool,
    assumptions: Assumptions,
    imu: Imu | None = None,
) -> Assembly:
    """For frames like `image`. `devices` are the frontend's and the backend's."""
    check_image(image)
    design, (height, width) = _DESIGNS[config.schedule or "default"], image.shape[:2]
    schedule = design.schedule(config, None)
    area = schedule.area if design.enlarges else min(schedule.area, height * width)
    size = config.image_size or working_size((height, width), area, MIN_IMAGE_SIDE)
    overlay = assumptions.overlay if design.finds_overlay else np.zeros((height, width), bool)
    preprocessor = Preprocessor(
        camera, image, size, schedule.detail, devices[0], design.sensor_offset, overlay, assumptions.zoom
    )
    size, view = preprocessor.size, preprocessor.rectification
    schedule = design.schedule(config, size)

    known = assumptions.intrinsics
    intrinsics = torch.tensor(
        (view.intrinsics if known is None else known) / CELL, dtype=torch.float32, device=devices[0]
    )
    keyframes = KeyframeMap(intrinsics, (size[0] // CELL, size[1] // CELL), view.baseline)
    # A steady drive tells nothing of the lens, and the cars that keep pace pass for a fault of it.
    is_telling = assumptions.travel is None
    unknown = preprocessor.unknown if config.solve_focal and known is None and is_telling else "nothing"
    thorough = design.rolling_shutter and is_telling
    calibration = Calibrator(unknown, thorough=thorough, is_close=assumptions.lens_is_estimated)
    inertial = None
    if imu is not None:
        from droid_slam.slam.inertial.fusion import Fusion  # only here, as SciPy is slow to load

        inertial = Fusion(imu, keyframes, view.camera_to_view)
    parts = Parts(
        keyframes,
        make_matcher,
        calibration,
        devices[1],
        config.asynchronous,
        two_pass,
        assumptions,
        unknown != "nothing",
        inertial,
    )
    settings = replace(settings_of(schedule, config), image_size=size)
    return Assembly(preprocessor, design.system(parts, schedule), settings)
