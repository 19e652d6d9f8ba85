"""A run on equirectangular frames."""

import logging
import math
import time
from dataclasses import replace

import numpy as np
import torch

from droid_slam.config import MIN_IMAGE_SIDE, Config
from droid_slam.devices import place_tracker
from droid_slam.errors import DroidSlamError, InputError
from droid_slam.geometry.camera import Camera
from droid_slam.geometry.projection import CELL
from droid_slam.inputs.frames import Frame
from droid_slam.mapping.refinement import refine_depth
from droid_slam.network.checkpoint import load_network
from droid_slam.network.weights import find_weights
from droid_slam.result import Result
from droid_slam.slam.graph.edge import Matcher
from droid_slam.slam.graph.keyframes import KeyframeMap
from droid_slam.slam.matching.flow import FlowMatcher
from droid_slam.slam.matching.learned import LearnedMatcher
from droid_slam.slam.tracking.presets import preset_for
from droid_slam.slam.verdict.doubts import verdict_of
from droid_slam.sphere import results
from droid_slam.sphere.cube import HALF_WIDTH, Cutter
from droid_slam.sphere.graph import CubeGraph
from droid_slam.sphere.system import SphereSystem
from droid_slam.tracker import computing

_FACE_AREA = 0.5  # of the preset's working image

logger = logging.getLogger(__name__)


def _face_side(camera: Camera, config: Config) -> int:
    """In working pixels, and no finer than the panorama."""
    fitting = min(math.sqrt(_FACE_AREA * preset_for(config).area), 2 * HALF_WIDTH * camera.fx)
    return max(MIN_IMAGE_SIDE, int(min(config.image_size or (fitting,))) // CELL * CELL)


def _matcher(config: Config, device: torch.device) -> Matcher:
    if config.matcher == "flow":
        return FlowMatcher()
    return LearnedMatcher(load_network(find_weights(config.weights)), device, pools=False)


class SphereTracker:
    """`input_size` is height and width. `overlay` is bool of that size: what is fixed to the camera."""

    def __init__(
        self, camera: Camera, input_size: tuple[int, int], config: Config, overlay: np.ndarray | None = None
    ) -> None:
        if config.schedule == "original":
            raise InputError("The paper's system cannot track 360 degree video: leave out --schedule.")
        side, config = _face_side(camera, config), replace(config, asynchronous=False, solve_focal=False)
        self._config = replace(config, schedule="default", refine=True, image_size=(side, side))
        self._camera, self._input_size = camera, input_size
        self._overlay = overlay if overlay is not None and overlay.any() else None
        device = place_tracker(config, False)[0]
        if device.type == "mps":  # The adjustment needs float64.
            device = torch.device("cpu")
        with computing():
            self._cutter = Cutter(camera, input_size, side, preset_for(config).detail, device)
            intrinsics = torch.tensor(self._cutter.intrinsics / CELL, dtype=torch.float32, device=device)
            faces = KeyframeMap(intrinsics, (side // CELL, side // CELL))
            self._system = SphereSystem(CubeGraph(faces, _matcher(config, device)), self._cutter)
        self._timestamps: list[float] = []
        self._timings = {"frontend": 0.0}

    def feed(self, frame: Frame) -> None:
        started, mask = time.perf_counter(), frame.mask
        if self._overlay is not None:
            mask = self._overlay if mask is None else mask | self._overlay
        panorama = self._cutter.panorama(len(self._timestamps), frame.timestamp, frame.image, mask)
        self._timestamps.append(frame.timestamp)
        with computing():
            self._system.track(panorama)
        self._timings["frontend"] += time.perf_counter() - started

    def snapshot(self) -> Result:
        """Everything so far, with no further optimisation. This works after an error, too."""
        if not self._timestamps:
            raise InputError("No frame has been tracked.")
        system = self._system
        with computing():
            poses, tracked, segments = results.trajectory(system, len(self._timestamps))
            doubts = list(results.find_doubts(system, tracked, segments))
        try:
            with computing():
                keyframes = results.faces_as_keyframes(system, len(system.graph))
        except DroidSlamError as error:
            logger.warning(f"{error} The trajectory is kept, without its map.")
            keyframes = results.faces_as_keyframes(system, 0)
        return Result(
            timestamps=np.array(self._timestamps, np.float64),
            poses=poses,
            tracked=tracked,
            segments=segments,
            keyframes=keyframes,
            intrinsics=np.array(self._camera.intrinsics, np.float64),
            metric=False,
            config=self._config,
            warnings=tuple(map(str, doubts)),
            counts={"edges": len(system.edges)},
            timings=dict(self._timings),
            verdict=verdict_of(doubts, tracked),
            doubts=tuple(doubts),
            camera=self._camera,
            input_size=self._input_size,
            overlay=self._overlay,
        )

    def finish(self) -> Result:
        """Adjust all keyframes together, and refine their depth."""
        started = time.perf_counter()
        with computing():
            self._system.finish()
        self._timings["backend"] = time.perf_counter() - started
        result = self.snapshot()
        unmarked = np.zeros(result.keyframes.confidence.shape, bool)
        with computing():
            refine_depth(result.keyframes, sensed=unmarked, moving=unmarked)
        return result

    def close(self) -> None:
        """As for `Tracker`; there is no thread to stop."""
