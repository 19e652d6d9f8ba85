"""A tracker whose insides the original's interface may reach."""

import numpy as np
import torch
from torch import Tensor

from droid_slam.errors import InputError
from droid_slam.slam import results
from droid_slam.slam.graph.frame import Frame
from droid_slam.slam.graph.system import System
from droid_slam.tracker import Tracker, computing


class Engine(Tracker):
    muted: Tensor | None = None
    """(H/8, W/8) bool, for the next frame: see `Frame.muted`."""

    @property
    def system(self) -> System | None:
        return None if self._running is None else self._running[1]

    def _feed(self, system: System, frame: Frame, samples: np.ndarray | None = None) -> None:
        if self.muted is not None:
            if (shape := tuple(self.muted.shape)) != system.map.grid:
                raise InputError(f"A mask must be an eighth of the image, {system.map.grid}, not {shape}.")
            frame.muted = self.muted.to(system.map.device)
        super()._feed(system, frame, samples)

    def adjust(self, updates: int) -> None:
        with computing():
            self._begun()[1].adjust(updates)

    def tracked_poses(self) -> dict[float, list[np.ndarray]]:
        """The (7,) camera-to-world poses by timestamp, if the system's own are as good as new ones."""
        preprocessor, system = self._begun()
        poses: dict[float, list[np.ndarray]] = {}
        if not system.places_frames_again:
            with torch.inference_mode():
                path = results.trajectory(system, len(self._timestamps))
                rows = results.to_output(system, path.poses, preprocessor.rectification.camera_to_view)
            for timestamp, pose in zip(self._timestamps, rows, strict=True):
                poses.setdefault(timestamp, []).append(pose)
        return poses

    def place(self, timestamp: float, image: np.ndarray) -> np.ndarray:
        """(7,) camera-to-world, against the keyframes as they lie now."""
        return self._locate(timestamp, image)
