"""The overview's strips along the frames: the verdict, tracking, motion and trusted depth."""

import numpy as np

from droid_slam.result import Result
from droid_slam.viz import style
from droid_slam.viz.path import doubted, step_lengths, tracked_steps

_GAP = 4


def draw_timeline(result: Result, trusted_shares: np.ndarray, width: int) -> np.ndarray:
    """`trusted_shares` (K,) is the part of each keyframe's depth that reached the point cloud."""
    count, columns = len(result.timestamps), width - style.LABEL_WIDTH
    if count == 0:
        return style.blank(0, width)
    # A column that covers several frames shows the worst of them.
    rows = np.arange(columns) * count // columns
    lost = np.logical_or.reduceat(~result.tracked, rows)
    time_colours = style.time_colours(count)[rows]
    state = np.where(lost[:, None], style.BAD, time_colours)
    state[1:][np.diff(result.segments[rows]) != 0] = style.TEXT

    verdict = np.where(np.logical_or.reduceat(doubted(result), rows)[:, None], style.DOUBTFUL, style.GOOD)
    verdict[lost] = style.BAD

    speeds = np.zeros(count)
    speeds[tracked_steps(result) + 1] = step_lengths(result)
    speeds = np.maximum.reduceat(speeds, rows) / (speeds.max() or 1)

    shares = np.zeros(columns)
    if len(result.keyframes):
        seen_at = np.array([result.stand_in(row) for row in rows.tolist()])
        shares = trusted_shares[np.abs(seen_at[:, None] - result.keyframes.frames).argmin(1)] * ~lost
    share_colours = np.where(shares[:, None] < style.LOW_SHARE, style.DOUBTFUL, style.GOOD)

    last_row = style.blank(22, width)
    style.write(last_row, style.LABEL_WIDTH, 0, "frame 0", style.FAINT, 14)
    last = f"frame {count - 1}"
    style.write(last_row, width - style.text_width(last, 14), 0, last, style.FAINT, 14)
    return np.vstack(
        [
            *([_strip("verdict", np.ones(columns), verdict, 18)] if result.verdict else []),
            _strip("tracked (lost: red)", np.ones(columns), state, 18),
            _strip("motion per frame", speeds, np.tile(style.FAINT, (columns, 1)), 40),
            _strip("trusted depth", shares, share_colours, 40),
            last_row,
        ]
    )


def _strip(label: str, values: np.ndarray, colours: np.ndarray, height: int) -> np.ndarray:
    """Bars for `values` in 0..1."""
    image = style.blank(height + _GAP, style.LABEL_WIDTH + len(values))
    filled = np.arange(height)[::-1, None] < values * height
    image[:height, style.LABEL_WIDTH :] = np.where(filled[..., None], colours, style.PANEL)
    style.write(image, 0, height // 2 - 10, label)
    return image
