"""From a camera's own pixels to the ideal pinhole views that tracking works on."""

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import cv2
import numpy as np
import torch

from droid_slam.geometry import se3
from droid_slam.geometry.camera import Camera, StereoRig
from droid_slam.geometry.projection import CELL

# Bilinear sampling aliases when it shrinks by more than this, so the image is blurred first.
_MAX_DIRECT_SHRINK = 1.4
_NEARLY_WHOLE = 1.1  # a shrink that is this much short of a power of two is halved all the same
MAX_VIEW = math.radians(120)
"""Across the longer side. At the edge of such a view, things are four times as long as in the middle."""
_OFF_IMAGE = -1e4  # a pixel coordinate
_Sources = tuple[np.ndarray, np.ndarray]


def working_size(input_size: tuple[int, int], area: float, least: int) -> tuple[int, int]:
    """The height and width, in whole cells, that keep the input's shape at about `area` pixels."""
    zoom = math.sqrt(area / math.prod(input_size))
    height, width = (max(least, round(side * zoom) // CELL * CELL) for side in input_size)
    return height, width


def _matrix(intrinsics: np.ndarray) -> np.ndarray:
    fx, fy, cx, cy = intrinsics
    return np.array([[fx, 0, cx], [0, fy, cy], [0, 0, 1]])


def resized_intrinsics(intrinsics: np.ndarray, before: tuple[int, int], after: tuple[int, int]) -> np.ndarray:
    """fx fy cx cy once an image of height and width `before` is resized to `after`."""
    zoom = np.array([after[1] / before[1], after[0] / before[0]])
    return np.concatenate([intrinsics[:2] * zoom, (intrinsics[2:] + 0.5) * zoom - 0.5])


def view_zoom(camera: Camera, input_size: tuple[int, int]) -> float:
    """The focal length of the camera's pinhole view over the stated one, both in input pixels.

    The view keeps the scale of the middle of the image, unless it would then be wider than MAX_VIEW.
    """
    if camera.model == "radtan":
        return 1.0
    half_side = max(input_size[1] / camera.fx, input_size[0] / camera.fy) / 2
    return max(camera.magnification, half_side / math.tan(MAX_VIEW / 2))


def _rays(rotation: np.ndarray, intrinsics: np.ndarray, size: tuple[int, int]) -> np.ndarray:
    """(H, W, 3): where a view's pixels look, in the camera's frame, at unit depth in the view's."""
    y, x = np.indices(size)
    fx, fy, cx, cy = intrinsics
    return np.dstack([(x - cx) / fx, (y - cy) / fy, np.ones(size)]) @ rotation


def source_pixels(
    camera: Camera, rotation: np.ndarray, intrinsics: np.ndarray, size: tuple[int, int]
) -> tuple[np.ndarray, np.ndarray]:
    """For `cv2.remap`: the camera's x and y, (H, W) float32, of each pixel of a view, as `Lens` takes one."""
    if camera.model == "radtan":
        own, distortion = _matrix(np.array(camera.intrinsics)), np.array(camera.distortion or (0.0,) * 4)
        return cv2.initUndistortRectifyMap(
            own, distortion, rotation, _matrix(intrinsics), size[::-1], cv2.CV_32FC1
        )
    pixels = np.nan_to_num(camera.project(_rays(rotation, intrinsics, size))[0], nan=_OFF_IMAGE)
    return pixels[..., 0].astype(np.float32), pixels[..., 1].astype(np.float32)


def _affine(values: np.ndarray, scale: float, offset: float) -> np.ndarray:
    return values * np.float32(scale) + np.float32(offset)


def _bilinear(image: np.ndarray, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    # Repeating the border keeps the rim of the picture from looking like an edge in the scene.
    return cv2.remap(image, x, y, cv2.INTER_LINEAR, borderMode=cv2.BORDER_REPLICATE)


class _Reading(NamedTuple):
    """How a picture is taken from an image. Halving is many times faster than any other shrinking."""

    halvings: int
    blurs: bool
    sources: _Sources  # in the halved image

    @classmethod
    def of(cls, sources: _Sources, shrink: float) -> "_Reading":
        """`sources` are pixels of the whole image, `shrink` apart in its middle."""
        halvings = max(0, math.floor(math.log2(shrink * _NEARLY_WHOLE)))
        x, y = (_affine(each, 0.5**halvings, (0.5**halvings - 1) / 2) for each in sources)
        return cls(halvings, shrink / 2**halvings > _MAX_DIRECT_SHRINK, (x, y))

    def reduced(self, image: np.ndarray) -> np.ndarray:
        for _ in range(self.halvings):
            height, width = (side // 2 for side in image.shape[:2])
            image = cv2.resize(
                image[: 2 * height, : 2 * width], (width, height), interpolation=cv2.INTER_AREA
            )
        return cv2.GaussianBlur(image, (3, 3), 0) if self.blurs else image


class Lens:
    """Resamples one camera's images into a pinhole view turned by `rotation` (camera-to-view, 3x3).

    `intrinsics` and `size` describe the working view; pictures come out `detail` times as large.
    """

    def __init__(
        self,
        camera: Camera,
        input_size: tuple[int, int],
        rotation: np.ndarray,
        intrinsics: np.ndarray,
        size: tuple[int, int],
        detail: int,
    ) -> None:
        shrink = math.sqrt(camera.fx * camera.fy / (intrinsics[0] * intrinsics[1]))
        self._input_size, self._shrink = input_size, shrink * camera.magnification
        self._centre, self._detail = (camera.cx, camera.cy), detail
        self._detailed = source_pixels(
            camera, rotation, intrinsics * detail, (size[0] * detail, size[1] * detail)
        )
        self._sources = (
            self._detailed[0][::detail, ::detail].copy(),
            self._detailed[1][::detail, ::detail].copy(),
        )
        self._rotation, self._intrinsics = rotation, intrinsics
        if camera.model == "radtan" and any(camera.distortion):
            # OpenCV follows the polynomial where it has folded back into the image.
            self._sources[0][~camera.project(_rays(rotation, intrinsics, size))[1]] = _OFF_IMAGE
        self._prepare()

    def _prepare(self) -> None:
        x, y = (each[:: self._detail, :: self._detail] for each in self._detailed)
        self._readings = {
            True: _Reading.of(self._detailed, self._shrink / self._detail),
            False: _Reading.of((x, y), self._shrink),
        }
        self._outside = self._sample(np.ones(self._input_size, np.uint8)) == 0

    def zoomed(self, factor: float) -> "Lens":
        """Into the same view, from a camera whose focal length is `factor` times as long."""

        def moved(sources: _Sources) -> _Sources:
            x, y = (
                _affine(each, factor, (1 - factor) * at)
                for each, at in zip(sources, self._centre, strict=True)
            )
            return x, y

        lens = copy.copy(self)
        lens._shrink, lens._detailed, lens._sources = (
            self._shrink * factor,
            moved(self._detailed),
            moved(self._sources),
        )
        lens._prepare()
        return lens

    def _sample(self, image: np.ndarray) -> np.ndarray:
        return cv2.remap(image, *self._sources, cv2.INTER_NEAREST)

    def picture(
        self,
        image: np.ndarray,
        sample: Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray] = _bilinear,
        detailed: bool = True,
    ) -> np.ndarray:
        """Unless `detailed`, at the working size. `sample` reads an image bilinearly at some x and y."""
        reading = self._readings[detailed]
        return sample(reading.reduced(image), *reading.sources)

    def ignored(self, mask: np.ndarray | None) -> np.ndarray | None:
        """(H, W) bool: the working pixels that are masked or show no image. None where there are none."""
        ignored = self._outside if mask is None else self._outside | (self._sample(mask.astype(np.uint8)) > 0)
        return ignored if ignored.any() else None

    def cell_disparities(self, depth: np.ndarray) -> np.ndarray:
        """(H/8, W/8) inverse depth along the view's axis, zero where missing."""
        sampled = self._sample(depth.astype(np.float32, copy=False))[::CELL, ::CELL]
        y, x = CELL * np.indices(sampled.shape)
        fx, fy, cx, cy = self._intrinsics
        along_camera = np.dstack([(x - cx) / fx, (y - cy) / fy, np.ones_like(x)]) @ self._rotation[:, 2]
        known = np.isfinite(sampled) & (sampled > 0)
        return np.where(known, along_camera / np.where(known, sampled, 1), 0).astype(np.float32)


@dataclass(frozen=True)
class Rectification:
    left: Lens
    right: Lens | None
    intrinsics: np.ndarray  # fx fy cx cy in working pixels, of both views
    baseline: float  # metres along x from the left view to the right; 0 for one camera
    camera_to_view: torch.Tensor  # (7,) float64, from the left camera as mounted to its view
    zoom: float = 1.0  # see `view_zoom`


def rectify(
    camera: Camera | StereoRig, input_size: tuple[int, int], size: tuple[int, int], detail: int
) -> Rectification:
    """Sizes are height and width. A rig's views share one orientation, with the baseline along x."""
    left = camera.left if isinstance(camera, StereoRig) else camera
    zoom = view_zoom(left, input_size)
    intrinsics = resized_intrinsics(np.array(left.intrinsics) * (zoom, zoom, 1, 1), input_size, size)
    rotation, right, baseline = np.eye(3), None, 0.0
    if isinstance(camera, StereoRig):
        pose = torch.tensor(camera.right_to_left, dtype=torch.float64, device="cpu")
        pose[3:] /= pose[3:].norm()
        right_to_left, baseline = se3.rotation_matrix(pose).numpy(), float(pose[:3].norm())
        across = pose[:3].numpy() / baseline
        down = np.cross(rotation[2] + right_to_left[:, 2], across)
        down /= np.linalg.norm(down)
        rotation = np.stack([across, down, np.cross(across, down)])
        right = Lens(camera.right, input_size, rotation @ right_to_left, intrinsics, size, detail)
    camera_to_view = se3.from_matrix(torch.from_numpy(np.c_[rotation, np.zeros(3)]))
    lens = Lens(left, input_size, rotation, intrinsics, size, detail)
    return Rectification(lens, right, intrinsics, baseline, camera_to_view, zoom)
