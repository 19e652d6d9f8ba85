"""Checks the caller's arrays and turns them into frames."""

import math
from dataclasses import replace

import cv2
import numpy as np
import torch

from droid_slam.errors import InputError
from droid_slam.geometry.camera import Camera, StereoRig
from droid_slam.geometry.projection import CELL
from droid_slam.geometry.rectify import Lens, rectify, resized_intrinsics
from droid_slam.geometry.zoom import Zoom
from droid_slam.kernels.resample import resample
from droid_slam.slam.calibration.focal import Unknown, guessed_focal
from droid_slam.slam.graph.frame import Frame
from droid_slam.slam.motion.overlay import RunningOverlay

_MIN_DETAIL_ZOOM = 1.3  # an input that is not this much larger than the working image holds no more detail


def check_image(image: np.ndarray) -> None:
    is_array = isinstance(image, np.ndarray) and image.dtype == np.uint8 and image.size > 0
    if not is_array or image.ndim < 2 or image.shape[2:] not in ((), (3,)):
        raise InputError("An image must be a uint8 NumPy array shaped (H, W, 3) for RGB or (H, W) for grey.")


class Preprocessor:
    """Set up from the first image, whose size all others must have."""

    def __init__(
        self,
        camera: Camera | StereoRig | None,
        image: np.ndarray,
        size: tuple[int, int],
        detail: int,
        device: torch.device,
        sensor_offset: int,
        overlay: np.ndarray | None,
        zoom: Zoom | None = None,
    ) -> None:
        """`size` is the working height and width. Depth is read `sensor_offset` pixels beside each cell.

        `overlay` is (H, W) bool, what is fixed to the camera. If None, it is learned from the frames.
        With a `zoom`, every frame is resampled into the view that the camera itself has.
        """
        height, width = self.input_size = image.shape[0], image.shape[1]
        if camera is None:
            focal = guessed_focal(self.input_size)
            camera = Camera(focal, focal, (width - 1) / 2, (height - 1) / 2)
        self.size = size[0] // CELL * CELL, size[1] // CELL * CELL
        self.camera = camera.left if isinstance(camera, StereoRig) else camera
        off_centre = max(abs(self.camera.cx - width / 2), abs(self.camera.cy - height / 2))
        self.unknown: Unknown = "focal" if off_centre >= 1 else "focal and centre"
        """What to estimate if the focal length is. A principal point in the very middle is a guess too."""
        has_detail = math.sqrt(height * width / math.prod(self.size)) >= _MIN_DETAIL_ZOOM
        self._detail, self._device = detail if has_detail else 1, device
        self._sensor_shift = [
            -round(sensor_offset * a / b) for a, b in zip(self.input_size, self.size, strict=True)
        ]
        self._known_overlay, self._zoom = overlay, zoom
        self._running_overlay = RunningOverlay(self.input_size) if overlay is None else None
        self.rectification = rectify(camera, self.input_size, self.size, self._detail)

    def estimated_camera(self, working: np.ndarray) -> Camera:
        """A single camera in input pixels, with fx fy cx cy as they were estimated in working pixels."""
        zoom = self.rectification.zoom
        fx, fy, cx, cy = (
            resized_intrinsics(working, self.size, self.input_size) / (zoom, zoom, 1, 1)
        ).tolist()
        return replace(self.camera.refocused(fx / self.camera.fx), fx=fx, fy=fy, cx=cx, cy=cy)

    def frame_intrinsics(self, camera: Camera, timestamps: list[float]) -> np.ndarray | None:
        """(N, 4) fx fy cx cy of each frame in input pixels, or None if the lens does not zoom."""
        if self._zoom is None:
            return None
        return camera.intrinsics * self._zoom.at(timestamps)[:, None] ** (1, 1, 0, 0)

    @property
    def overlay(self) -> np.ndarray | None:
        """(H, W) bool in input pixels, or None if nothing is fixed to the camera."""
        mask = self._known_overlay if self._running_overlay is None else self._running_overlay.mask
        return mask if mask is not None and mask.any() else None

    def close(self) -> None:
        if self._running_overlay is not None:
            self._running_overlay.wait()

    def _view(
        self, lens: Lens, row: int, timestamp: float, image: np.ndarray, mask: np.ndarray | None
    ) -> Frame:
        colour = None
        if image.ndim == 3 and self._detail > 1:  # only the working size is needed in colour
            colour = lens.picture(image, resample, detailed=False)
            image = cv2.cvtColor(image, cv2.COLOR_RGB2GRAY)
        picture = lens.picture(image, resample)
        return Frame.of(row, timestamp, picture, self._detail, lens.ignored(mask), self._device, colour)

    def frame(
        self,
        row: int,
        timestamp: float,
        image: np.ndarray,
        right: np.ndarray | None = None,
        depth: np.ndarray | None = None,
        mask: np.ndarray | None = None,
        is_paced: bool = False,
    ) -> Frame:
        """The arguments are those of `Tracker.track`. A caller that `is_paced` is not held up."""
        for picture in (image,) if right is None else (image, right):
            check_image(picture)
        for name, array, sides in (
            ("image", image, 2),
            ("right image", right, 2),
            ("depth", depth, 3),
            ("mask", mask, 3),
        ):
            if array is not None and np.shape(array)[:sides] != self.input_size:
                raise InputError(
                    f"The {name} at time {timestamp} has the shape {np.shape(array)}, "
                    f"but the first image's height and width were {self.input_size}."
                )
        lenses, zoom = self.rectification, 1.0
        if self._zoom is not None:
            zoom = float(self._zoom.at(timestamp))
            lenses = replace(lenses, left=lenses.left.zoomed(zoom))
        if self._running_overlay is not None:
            self._running_overlay.update(row, image, is_paced)
        ignored = None if mask is None else np.asarray(mask) != 0
        masked = 0.0 if ignored is None else float(ignored[::CELL, ::CELL].mean())
        if (overlay := self.overlay) is not None:
            ignored = overlay if ignored is None else ignored | overlay
        frame = self._view(lenses.left, row, timestamp, image, ignored)
        frame.zoom, frame.masked = zoom, masked
        if right is not None and lenses.right is not None:
            frame.right = self._view(lenses.right, row, timestamp, right, None)
        if depth is not None:
            depth = (
                np.roll(depth, self._sensor_shift, (0, 1)) if any(self._sensor_shift) else np.asarray(depth)
            )
            sensor = torch.from_numpy(lenses.left.cell_disparities(depth)).to(self._device) * frame.usable
            frame.sensor = sensor if sensor.any() else None
        return frame
