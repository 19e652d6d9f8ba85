"""A z-buffer renderer: find the nearest quad at every sample, then texture all samples at once."""

import cv2
import numpy as np

from droid_slam.rendering.cameras import rotation_of
from droid_slam.rendering.scene import (
    ATLAS_ROWS_PER_TEXTURE,
    MIP_COLUMNS,
    MIP_LEVELS,
    Scene,
    Vector,
)
from droid_slam.rendering.textures import SIZE

_SAMPLES_PER_PIXEL = 2  # along each axis
_PIXEL_FILTER = np.array([0.25, 0.5, 0.25], np.float32)
_NEAR_PLANE = 1e-3  # metres
_SEAM_OVERLAP = 1e-5  # of a quad's side, so that rounding opens no cracks between faces
_SHADOW_TEXELS_PER_REPEAT = 0.37 * SIZE  # out of step with the texture, which hides its repeats
_CORNERS = np.array([[0, 1, 1, 0], [0, 0, 1, 1], [1, 1, 1, 1]], float)


def render(
    scene: Scene, pose: Vector, intrinsics: Vector, size: tuple[int, int], time: float = 0.0
) -> tuple[np.ndarray, np.ndarray]:
    """The view from a (7,) camera-to-world `pose`, with `fx fy cx cy` and (height, width).

    Returns the (H, W, 3) RGB uint8 image and the (H, W) float32 depth along z at each pixel's
    centre, in metres. Where there is no surface, the image is black and the depth infinite.
    """
    step = _SAMPLES_PER_PIXEL
    fx, fy, cx, cy = np.asarray(intrinsics, float) * step
    bases = scene.bases.copy()
    bases[:, 2] += scene.velocities * time - np.asarray(pose[:3])
    # Each matrix takes a quad's (u, v, 1) to depth * (x, y, 1).
    camera = np.array([[fx, 0, cx], [0, fy, cy], [0, 0, 1]]) @ rotation_of(pose).T
    to_image = camera @ bases.transpose(0, 2, 1)
    determinants = np.linalg.det(to_image)

    nearest, surface = _find_surfaces(scene, to_image, determinants, size[0] * step, size[1] * step)
    samples = _paint(scene, nearest, surface, determinants)
    image = cv2.sepFilter2D(samples, -1, _PIXEL_FILTER, _PIXEL_FILTER)
    with np.errstate(divide="ignore"):
        depth = 1 / surface[2, ::step, ::step]
    return cv2.resize(image, size[::-1], interpolation=cv2.INTER_NEAREST), depth


def _bounds(to_image: np.ndarray, height: int, width: int) -> np.ndarray:
    """(Q, 4) left, top, right, bottom of the part of each quad that is before the camera."""
    corners = to_image @ _CORNERS
    sides = np.roll(corners, 1, axis=2) - corners
    with np.errstate(divide="ignore", invalid="ignore"):
        crossing = (_NEAR_PLANE - corners[:, 2:]) / sides[:, 2:]
        points = np.concatenate([corners, corners + crossing * sides], axis=2)
        pixels = points[:, :2] / points[:, 2:]
    real = np.concatenate([corners[:, 2:] > _NEAR_PLANE, (crossing > 0) & (crossing < 1)], axis=2)
    low = np.where(real, pixels, np.inf).min(axis=2)
    high = np.where(real, pixels, -np.inf).max(axis=2) + 1
    return np.clip(np.hstack([low, high]), 0, [width, height] * 2).astype(int)


def _find_surfaces(
    scene: Scene, to_image: np.ndarray, determinants: np.ndarray, height: int, width: int
) -> tuple[np.ndarray, np.ndarray]:
    """The (H, W) index of the nearest quad, and (3, H, W) of its (u, v, 1) / depth."""
    bounds = _bounds(to_image, height, width)
    facing = np.where(scene.one_sided, determinants, np.abs(determinants)) > 1e-9
    shown = np.flatnonzero(facing & (bounds[:, 2:] > bounds[:, :2]).all(axis=1))
    to_quad = np.linalg.inv(to_image[shown])[..., None]
    along_x = (to_quad[:, :, 0] * np.arange(width) + to_quad[:, :, 2]).astype(np.float32)
    along_y = (to_quad[:, :, 1] * np.arange(height)).astype(np.float32)

    nearest = np.zeros((height, width), np.intp)
    surface = np.zeros((3, height, width), np.float32)
    for index, x_terms, y_terms in zip(shown, along_x, along_y, strict=True):
        left, top, right, bottom = bounds[index].tolist()
        candidate = x_terms[:, None, left:right] + y_terms[:, top:bottom, None]
        u, v, disparity = candidate
        current = surface[:, top:bottom, left:right]
        wins = disparity > current[2]
        if not wins.any():
            continue
        overlap = _SEAM_OVERLAP * disparity
        wins &= (np.minimum(u, v) >= -overlap) & (np.maximum(u, v) <= disparity + overlap)
        cutout = scene.quads[index].cutout
        if cutout is not None:
            depth = 1 / np.maximum(disparity, 1e-9)
            rows, columns = cutout.shape
            x, y = u * depth * (columns - 1), v * depth * (rows - 1)
            wins &= cv2.remap(cutout, x, y, cv2.INTER_NEAREST) > 0
        np.copyto(current, candidate, where=wins)
        np.copyto(nearest[top:bottom, left:right], index, where=wins)
    return nearest, surface


def _paint(scene: Scene, nearest: np.ndarray, surface: np.ndarray, determinants: np.ndarray) -> np.ndarray:
    """(H, W, 3) uint8 colours of the samples."""
    depth = 1 / np.maximum(surface[2], 1e-9)
    u = surface[0] * depth * scene.repeats[:, 0].take(nearest)
    v = surface[1] * depth * scene.repeats[:, 1].take(nearest)

    # A sample covers depth^3 / determinant of its quad's area.
    texels = SIZE**2 * scene.repeats.prod(axis=1) / np.maximum(np.abs(determinants), 1e-9)
    level = 0.5 * np.log2(texels, dtype=np.float32).take(nearest) + 1.5 * np.log2(depth)
    level = np.clip(level + 0.8, 0, MIP_LEVELS - 1).astype(np.intp)
    side = (SIZE >> np.arange(MIP_LEVELS)).astype(np.float32).take(level)
    left = (MIP_COLUMNS + 0.5).astype(np.float32).take(level)
    top = (scene.texture_slots * ATLAS_ROWS_PER_TEXTURE + 0.5).astype(np.float32).take(nearest)
    x, y = left + (u - np.floor(u)) * side, top + (v - np.floor(v)) * side
    colours = cv2.remap(scene.atlas, x, y, cv2.INTER_LINEAR)

    x, y = u * _SHADOW_TEXELS_PER_REPEAT, v * _SHADOW_TEXELS_PER_REPEAT
    x, y = x - SIZE * np.floor(x / SIZE), y - SIZE * np.floor(y / SIZE)
    light = cv2.remap(scene.shadows, x, y, cv2.INTER_LINEAR, borderMode=cv2.BORDER_WRAP)
    light *= scene.brightness.take(nearest) * (surface[2] > 0)
    return cv2.multiply(colours, cv2.merge([light] * 3), dtype=cv2.CV_8U)
