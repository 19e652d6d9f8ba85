"""The overview's keyframes: a column each, with image, depth and confidence."""

import cv2
import numpy as np

from droid_slam.mapping.sampling import confidence_image
from droid_slam.result import Result
from droid_slam.viz import style

_TILE_AREA = 230 * 172  # pixels, roughly
_ROOM_FOR_DISTANCE = 190  # pixels of caption
_GAP = 6
_CAPTION = 22
_DEPTH_PERCENTILES = (2, 98)
_SAMPLE_STEP = 7  # pixels


def draw_gallery(result: Result, width: int) -> np.ndarray:
    keyframes = result.keyframes
    if len(keyframes) == 0:
        return style.blank(0, width)
    aspect = keyframes.images.shape[2] / keyframes.images.shape[1]
    columns = max(1, round((width - style.LABEL_WIDTH) / np.sqrt(_TILE_AREA * aspect)))
    tile_width = (width - style.LABEL_WIDTH + _GAP) // columns - _GAP
    tile_height = max(1, round(tile_width / aspect))
    image = style.blank(_CAPTION + 3 * (tile_height + _GAP), width)
    tops = _CAPTION + np.arange(3) * (tile_height + _GAP)

    shown = min(columns, len(keyframes))
    for column in range(shown):
        index, left = (
            (2 * column + 1) * len(keyframes) // (2 * shown),
            style.LABEL_WIDTH + column * (tile_width + _GAP),
        )
        disparity = keyframes.disparities[index]
        confidence = style.colour_map(confidence_image(keyframes, index), cv2.COLORMAP_VIRIDIS)
        for top, tile in zip(
            tops, (keyframes.images[index], depth_picture(disparity), confidence), strict=True
        ):
            resized = cv2.resize(tile, (tile_width, tile_height), interpolation=cv2.INTER_AREA)
            image[top : top + tile_height, left : left + tile_width] = resized
        caption = f"frame {keyframes.frames[index]}"
        if disparity.any() and tile_width >= _ROOM_FOR_DISTANCE:
            distance = 1 / np.median(disparity[disparity > 0][::_SAMPLE_STEP])
            caption += f", {style.length_text(distance, result.metric)} away"
        style.write(image[:, : left + tile_width], left, 0, caption, style.FAINT, 14)

    style.write(image, 0, tops[0], "keyframe")
    _legend(image, tops[1], "depth", ("far", "near"), cv2.COLORMAP_TURBO)
    _legend(image, tops[2], "confidence", ("low", "high"), cv2.COLORMAP_VIRIDIS)
    return image


def depth_picture(disparity: np.ndarray) -> np.ndarray:
    known = disparity > 0
    far, near = (
        np.percentile(disparity[known][::_SAMPLE_STEP], _DEPTH_PERCENTILES).tolist()
        if known.any()
        else (0, 1)
    )
    spread = max(near - far, 0.1 * near)  # a flat wall's noise should not fill the whole range
    picture = style.colour_map(0.5 + 0.9 * (disparity - (near + far) / 2) / spread, cv2.COLORMAP_TURBO)
    picture[~known] = style.PANEL
    return picture


def _legend(image: np.ndarray, top: int, title: str, ends: tuple[str, str], colour_map: int) -> None:
    width = style.LABEL_WIDTH - 30
    style.write(image, 0, top, title)
    image[top + 26 : top + 36, :width] = style.colour_map(np.linspace(0, 1, width)[None], colour_map)
    style.write(image, 0, top + 38, ends[0], style.FAINT, 14)
    style.write(image, width - style.text_width(ends[1], 14), top + 38, ends[1], style.FAINT, 14)
