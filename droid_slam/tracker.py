"""The public face of the system: feed it frames, read poses, get a result."""

import logging
import math
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from pathlib import Path
from typing import TypeVar

import numpy as np
import torch

from droid_slam.config import Config
from droid_slam.devices import place_tracker
from droid_slam.errors import DroidSlamError, InputError
from droid_slam.geometry.camera import Camera, StereoRig
from droid_slam.geometry.imu import Imu, checked_samples
from droid_slam.geometry.motion import Motion
from droid_slam.mapping.refinement import refine_depth
from droid_slam.network.checkpoint import load_network
from droid_slam.network.weights import find_weights
from droid_slam.outputs.reconstruction import load_result
from droid_slam.process import keep_free_memory
from droid_slam.result import Result
from droid_slam.slam import results
from droid_slam.slam.assembly import assemble
from droid_slam.slam.assumptions import Assumptions
from droid_slam.slam.graph.edge import Matcher
from droid_slam.slam.graph.frame import Frame
from droid_slam.slam.graph.system import System
from droid_slam.slam.matching.flow import FlowMatcher
from droid_slam.slam.matching.learned import LearnedMatcher
from droid_slam.slam.preprocessing import Preprocessor
from droid_slam.slam.relocalisation.relocaliser import Relocaliser
from droid_slam.slam.tracking.system import DefaultSystem
from droid_slam.slam.tracking.worker import Worker

_Self = TypeVar("_Self", bound="Tracker")

logger = logging.getLogger(__name__)


@contextmanager
def computing() -> Iterator[None]:
    try:
        with torch.inference_mode():
            yield
    except (MemoryError, RuntimeError) as error:
        # PyTorch's CPU and MPS allocators raise a plain RuntimeError.
        if isinstance(error, RuntimeError) and not any(
            s in str(error) for s in ("out of memory", "can't allocate")
        ):
            raise
        raise DroidSlamError(
            "Memory ran out: lower image_size (--image_size), or raise filter_thresh for fewer keyframes."
        ) from error


class Tracker:
    """Tracks one video. With no camera, the focal length is estimated and the lens taken as ideal.

    `matcher` takes the place of the one that `config` names. `two_pass` promises that `finish` will be
    given the frames again, which saves the paper's system from placing them twice. `map` is an earlier
    result, or its folder, in whose world the poses are to be. With an `imu`, the result is in metres.
    """

    _drops_frames = True
    """Whether a live camera that outruns the worker loses frames, in place of being kept waiting."""

    def __init__(
        self,
        camera: Camera | StereoRig | None,
        config: Config | None = None,
        *,
        matcher: Matcher | None = None,
        two_pass: bool = False,
        map: Result | str | Path | None = None,
        imu: Imu | None = None,
    ) -> None:
        config = config or Config()
        keep_free_memory()
        if config.solve_focal and isinstance(camera, StereoRig):
            raise InputError("The focal length cannot be estimated for a stereo rig: give its calibration.")
        self._camera, self._own_matcher, self._two_pass = camera, matcher, two_pass
        is_learned = matcher is None and config.matcher == "learned"
        self._network = load_network(find_weights(config.weights)) if is_learned else None
        published_size = self._network is not None and self._network.config.is_published_size
        schedule = config.schedule or ("original" if published_size else "default")
        # A caller's matcher gets its tensors on the device that the caller chose.
        self._placement = place_tracker(config, published_size, schedule == "default" and matcher is None)
        self._matchers: dict[torch.device, Matcher] = {}
        self._config = replace(
            config,
            asynchronous=self._placement.asynchronous,
            solve_focal=config.solve_focal or camera is None,
            schedule=schedule,
        )
        if imu is not None and self._config.schedule != "default":
            raise InputError("The paper's system uses no IMU: choose the schedule 'default'.")
        self._imu, self._assumptions = imu, Assumptions()
        self._timestamps: list[float] = []
        self._running: tuple[Preprocessor, System] | None = None
        self._worker: Worker | None = None
        self._is_settled = False
        self._result: Result | None = None
        saved = load_result(map) if isinstance(map, str | Path) else map
        self._relocaliser = None if saved is None else Relocaliser(saved, self._config.solve_focal)

    def __enter__(self: _Self) -> _Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @property
    def config(self) -> Config:
        """The settings, with those that were left open filled in as they become known."""
        return self._config

    def _matcher(self, device: torch.device) -> Matcher:
        if self._own_matcher is not None:
            return self._own_matcher
        if self._network is None:
            return FlowMatcher()
        device = self._placement.network if device == self._placement.frontend else device
        if device not in self._matchers:
            # The default system has a prior on each disparity, in place of the network's damping.
            self._matchers[device] = LearnedMatcher(
                self._network, device, self._config.schedule == "original"
            )
        return self._matchers[device]

    def _begin(self, image: np.ndarray) -> tuple[Preprocessor, System]:
        preprocessor, system, self._config = assemble(
            self._camera,
            image,
            self._config,
            self._matcher,
            self._placement[:2],
            self._two_pass,
            self._assumptions,
            self._imu,
        )
        # A saved map's poses come from the system itself, so there the caller waits for it.
        if self._config.asynchronous and isinstance(system, DefaultSystem) and self._relocaliser is None:
            self._worker = Worker(system, self._drops_frames) if system.schedule.coarse_alignment else None
        return preprocessor, system

    def _begun(self) -> tuple[Preprocessor, System]:
        if self._running is None or not self._timestamps:
            raise InputError("No frame has been tracked.")
        if self._worker:
            self._worker.wait()
        return self._running

    def track(
        self,
        timestamp: float,
        image: np.ndarray,
        *,
        right: np.ndarray | None = None,
        depth: np.ndarray | None = None,
        mask: np.ndarray | None = None,
        imu: np.ndarray | None = None,
    ) -> np.ndarray | None:
        """`add` the next frame and return `pose`."""
        self.add(timestamp, image, right=right, depth=depth, mask=mask, imu=imu)
        return self.pose

    def add(
        self,
        timestamp: float,
        image: np.ndarray,
        *,
        right: np.ndarray | None = None,
        depth: np.ndarray | None = None,
        mask: np.ndarray | None = None,
        imu: np.ndarray | None = None,
    ) -> None:
        """Track the next frame.

        image, right: (H, W, 3) RGB or (H, W) grey, uint8. depth: (H, W) metres, where zero, NaN and
        infinity mean missing. mask: (H, W), true where the image is to be ignored. imu: (M, 7), the
        samples since the last frame: seconds, gyro x y z in rad/s, accelerometer x y z in m/s².
        """
        if self._result is not None:
            raise InputError("This tracker has finished: make a new one for more frames.")
        if not math.isfinite(timestamp):
            raise InputError(f"A timestamp must be a finite number, not {timestamp}.")
        if not isinstance(self._camera, StereoRig) and right is not None:
            raise InputError("A right image needs a stereo rig as the tracker's camera.")
        if imu is not None and self._imu is None:
            raise InputError("IMU samples need a tracker that was made with imu=Imu().")
        with computing():
            preprocessor, system = self._running = self._running or self._begin(image)
            with self._worker.pace.call(timestamp) if self._worker else nullcontext():
                is_paced = self._worker is not None and not self._worker.pace.is_hasty
                with system.timed("rectification"):
                    frame = preprocessor.frame(
                        len(self._timestamps), float(timestamp), image, right, depth, mask, is_paced
                    )
                self._feed(system, frame, None if imu is None else checked_samples(imu))

    def _feed(self, system: System, frame: Frame, samples: np.ndarray | None = None) -> None:
        if self._worker:
            if self._worker.offer(frame, samples):
                self._timestamps.append(frame.timestamp)
            self._worker.settle()
            return
        if samples is not None and system.parts.inertial:
            system.parts.inertial.add(samples)
        self._timestamps.append(frame.timestamp)
        system.track(frame)
        if self._relocaliser:
            self._relocaliser.follow(*self._begun(), frame)

    @property
    def in_map(self) -> bool:
        """Whether `pose` is in the world of the saved map."""
        return self._relocaliser is not None and self._relocaliser.pose is not None

    @property
    def pose(self) -> np.ndarray | None:
        """(7,) camera-to-world pose of the newest frame; None before the start, and while lost."""
        if self._running is None:
            return None
        if self._relocaliser and self.in_map:
            return self._relocaliser.pose
        preprocessor, system = self._running
        if self._worker and self._worker.live:
            pose, units_per_metre = self._worker.live
        else:
            own = system.pose(len(self._timestamps) - 1)
            if own is None and system.parts.inertial and self._timestamps:
                own = system.parts.inertial.carried(self._timestamps[-1])
            pose, units_per_metre = None if own is None else Motion(*own.tolist()), system.map.units_per_metre
        mount = preprocessor.rectification.camera_to_view
        return None if pose is None else results.one_to_output(pose, units_per_metre, mount)

    def snapshot(self) -> Result:
        """Everything so far, with no further optimisation. This works after an error, too."""
        return self._read(refined=False)

    def _read(self, refined: bool) -> Result:
        if self._relocaliser is None:
            return self._read_system(refined)
        with computing():
            return self._relocaliser.result(*self._begun(), lambda: self._read_system(refined))

    def _read_system(self, refined: bool) -> Result:
        preprocessor, system = self._begun()
        try:
            with computing():
                result = results.result(
                    system, preprocessor, self._timestamps, self._config, with_map=True, bilinear=refined
                )
                if refined:
                    with system.timed("map"):
                        moving = (system.map.trust < 1).cpu().numpy()
                        refine_depth(result.keyframes, results.sensed_cells(system.map), moving)
                return replace(result, timings=dict(system.timings))
        except DroidSlamError as error:
            logger.warning(f"{error} The trajectory is kept, without its map.")
            return results.result(system, preprocessor, self._timestamps, self._config, with_map=False)

    def _again(self, frames: Iterable[tuple[float, np.ndarray]]) -> Iterator[Frame]:
        """The tracked frames among these, which come in the same order."""
        preprocessor, row = self._begun()[0], 0
        for timestamp, image in frames:
            if row < len(self._timestamps) and timestamp == self._timestamps[row]:
                yield preprocessor.frame(row, float(timestamp), image)
                row += 1

    def _settle(self, frames: Iterable[tuple[float, np.ndarray]] | None = None) -> None:
        if not self._is_settled:
            with computing():
                if self._worker:
                    self._worker.finish()
                self._end_threads()
                self._begun()[1].finish(None if frames is None else self._again(frames))
            self._is_settled = True

    def finish(self, frames: Iterable[tuple[float, np.ndarray]] | None = None) -> Result:
        """Adjust the whole map, close its loops, and give every frame its final pose.

        `frames` are the (timestamp, image) of the tracked frames again. The paper's system then places
        them after its backend, as the original does. The default system does not read them.
        """
        if self._result is None:
            self._settle(frames)
            self._result = self._conclude()
            self._announce(self._result)
        return self._result

    def _conclude(self) -> Result:
        if self._relocaliser:
            with computing():
                self._relocaliser.finish(*self._begun(), self._config)
        # The paper's depth stays as published, and a caller's matcher upsamples in its own way.
        return self._read(self._config.schedule == "default" and self._own_matcher is None)

    def _announce(self, result: Result) -> None:
        for warning in result.warnings:
            logger.warning(warning)

    def locate(self, timestamp: float, image: np.ndarray) -> np.ndarray:
        """After `finish`: the (7,) camera-to-world pose of a frame that was left out."""
        if self._result is None:
            raise InputError("Frames can be located only after finish().")
        return self._locate(timestamp, image)

    def _locate(self, timestamp: float, image: np.ndarray) -> np.ndarray:
        preprocessor, system = self._begun()
        with computing():
            pose = system.trajectory.locate(preprocessor.frame(-1, float(timestamp), image))
        return results.to_output(system, pose, preprocessor.rectification.camera_to_view)

    def _end_threads(self) -> None:
        if self._worker:
            self._worker.close()
            self._worker = None
        if self._running is not None:
            self._running[0].close()

    def close(self) -> None:
        """Stop the tracker's own threads, if it has any. `finish` does this too."""
        self._end_threads()
        if self._running is not None:
            self._running[1].close()
