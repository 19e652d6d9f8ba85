"""The words and pictures in the page's panel. All text passes through `paragraph`, and so stays text."""

import html

import cv2
import numpy as np

from droid_slam.result import Result
from droid_slam.viz import style
from droid_slam.viz.gallery import depth_picture
from droid_slam.viz.path import remarks

_MOST_REMARKS = 20
_TILE_WIDTH = 240  # pixels
_GAP = 4


def paragraph(text: str, colour: style.Colour = style.TEXT, size: float = 0.8) -> str:
    text = text.encode(errors="replace").decode()  # a file's name need not be valid Unicode
    look = f"margin:0 0.8rem 0.4rem;overflow-wrap:anywhere;font-size:{size}rem;color:rgb{colour}"
    return f'<p style="{look}">{html.escape(text)}</p>'


def summary(result: Result, live: bool) -> str:
    parts = []
    if result.verdict:
        verdict = f"Verdict{' so far' if live else ''}: {result.verdict}"
        parts.append(paragraph(verdict, style.VERDICT_COLOURS[result.verdict], 1))
    tracked = f"{np.count_nonzero(result.tracked)} of {len(result.tracked)} frames tracked"
    parts.append(paragraph(f"{tracked}, {len(result.keyframes)} kept as keyframes."))
    if lines := remarks(result):
        if len(lines) > _MOST_REMARKS:
            lines[_MOST_REMARKS:] = ["More are in report.json."]
        listed = "".join(paragraph(line, style.DOUBTFUL) for line in lines)
        parts.append(f'<div style="max-height:8rem;overflow-y:auto">{listed}</div>')
    return "".join(parts)


def nearest_keyframe(result: Result, row: int) -> int | None:
    """Of those in the row's segment."""
    keyframes = result.keyframes
    own = np.flatnonzero(keyframes.segments == result.segments[row])
    return int(own[np.abs(keyframes.frames[own] - result.stand_in(row)).argmin()]) if len(own) else None


def caption(result: Result, row: int) -> str:
    causes = [doubt.cause for doubt in result.doubts if doubt.first <= row <= doubt.last]
    state, colour = "tracked", style.TEXT
    if not result.tracked[row]:
        state, colour = "lost", style.BAD
    elif causes:
        state, colour = "in doubt", style.DOUBTFUL
    words = [f"Frame {row} is {state}.", *causes]
    if (index := nearest_keyframe(result, row)) is None:
        words.append("It has no keyframe to show.")
    elif (shown := result.keyframes.frames[index]) != row:
        words.append(f"The pictures are of the nearest keyframe, frame {shown}.")
    return paragraph(" ".join(words), colour)


def pictures(result: Result, index: int) -> np.ndarray:
    """One keyframe as (H, W, 3) RGB: its image, and below that its depth and its mask."""
    keyframes = result.keyframes
    image, disparity = keyframes.images[index], keyframes.disparities[index]
    height, width = disparity.shape
    masked = image.mean(-1, keepdims=True).repeat(3, -1) / 2
    if result.moving is not None:
        cells = result.moving[keyframes.frames[index]].astype(np.uint8)
        masked[cv2.resize(cells, (width, height), interpolation=cv2.INTER_NEAREST) > 0] += np.divide(
            style.BAD, 2
        )
    if disparity.any():  # a pan has no depth at all, and that is no mask
        masked[disparity == 0] = masked[disparity == 0].min(-1, keepdims=True) + np.divide(style.IGNORED, 2)

    def tile(picture: np.ndarray, label: str, tile_width: int) -> np.ndarray:
        resized = cv2.resize(picture, (tile_width, max(1, round(tile_width * height / width))))
        heading = style.blank(26, tile_width, style.PANEL)
        style.write(heading, 0, 2, label, style.FAINT, 17)
        return np.vstack([heading, resized])

    depth = tile(depth_picture(disparity), "depth (red: near)", _TILE_WIDTH)
    mask = tile(masked.astype(np.uint8), "mask (red: moving)", _TILE_WIDTH)
    lower = np.hstack([depth, style.blank(len(depth), _GAP, style.PANEL), mask])
    if height > width:  # three upright pictures fit side by side
        upper = tile(np.ascontiguousarray(image), "image", _TILE_WIDTH)
        return np.hstack([upper, style.blank(len(upper), _GAP, style.PANEL), lower])
    return np.vstack([tile(np.ascontiguousarray(image), "image", lower.shape[1]), lower])
