"""Tracking went wrong for a while: at a start, behind a moving object, or where the view changed too fast.

Such errors depend on where tracking came from. So a stretch with symptoms is tracked again in other ways,
until two attempts have found the same motion.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from droid_slam.geometry.projection import CELL
from droid_slam.hindsight.attempt import Attempt
from droid_slam.hindsight.clip import Clip
from droid_slam.hindsight.revision import Revision
from droid_slam.slam import results
from droid_slam.slam.verdict.doubts import stretches
from droid_slam.slam.verdict.fit import measure_fit
from droid_slam.slam.verdict.symptoms import Symptoms, find_symptoms, is_narrow
from droid_slam.tracker import computing

_RUN_UP = 5  # keyframes on each side of a stretch, for the new attempt to start in and to be joined by
_MIN_FRAMES = 8
_MOST_OF_CLIP = 0.6  # an attempt at more than this share estimates the lens for itself
_FIRST_FRAMES = 6  # whose marks tell a new attempt where the subject is
_MIN_SUBJECT = 0.08  # of the image
_SUBJECT_SIZE = (0.5, 1.1)  # an ellipse, over the image's width and height


class _Way(NamedTuple):
    summary: str
    backwards: bool | None  # None: in the direction that has done best here
    keyframe_spacing: float
    trusts_marks: bool  # or else it takes the subject to be in the middle


_WAYS = (
    _Way("backwards", True, 0.5, True),
    _Way("with closer keyframes", False, 0.5, False),
    _Way("with other keyframes", None, 0.65, True),
)


def _ellipse(grid: tuple[int, ...], middle: np.ndarray) -> np.ndarray:
    y, x = (np.linspace(-1, 1, side) - offset for side, offset in zip(grid, middle, strict=True))
    return np.hypot(x / _SUBJECT_SIZE[0], y[:, None] / _SUBJECT_SIZE[1]) < 1


def _subject(attempt: Attempt, symptoms: Symptoms, rows: range, trusts_marks: bool) -> np.ndarray | None:
    """(H/8, W/8) bool: where a subject is likely at the first of `rows`, the order of the new attempt."""
    keyframes, first = attempt.system.map, rows[:_FIRST_FRAMES]
    moving = attempt.system.trajectory.moving(len(attempt.indices))
    fit = measure_fit(keyframes)
    nearest = np.abs([frame.row - first[0] for frame in keyframes.frames]).argmin()
    if is_narrow(fit)[nearest] and symptoms.narrow[rows].any():  # The attempt probably followed the subject.
        return _ellipse(keyframes.grid, fit.explained_middle[nearest])
    if trusts_marks:
        marked = moving[first].mean(0) > 1 / 3
        return marked if marked.mean() > _MIN_SUBJECT and not symptoms.unexplained[first].any() else None
    return _ellipse(keyframes.grid, np.zeros(2)) if moving[rows].mean() > _MIN_SUBJECT else None


def _with_run_up(suspect: np.ndarray, keyframe_rows: list[int], is_own: np.ndarray) -> list[range]:
    """Only rows that are on keyframes of their own: the others were confirmed on known ground."""
    wanted = np.zeros_like(suspect)
    for first, last in stretches(suspect & is_own):
        before, after = np.searchsorted(keyframe_rows, (first, last)) + np.array([-_RUN_UP, _RUN_UP])
        end = keyframe_rows[after] + 1 if after < len(keyframe_rows) else None
        wanted[keyframe_rows[before] if before > 0 else 0 : end] = True
    return [
        range(first, last + 1)
        for first, last in stretches(wanted & is_own)
        if (suspect[first : last + 1].any()) and last - first >= _MIN_FRAMES
    ]


def revise(best: Callable[[], Attempt], clip: Clip) -> Iterator[Revision]:
    for way in _WAYS:
        attempt = best()
        keyframes, count = attempt.system.map, len(attempt.indices)
        # On a steady drive, the attempt that explains most of the image is one that follows the traffic.
        if not attempt.system.submaps_with_depth or attempt.plan.assumptions.travel:
            return
        with computing():
            symptoms = find_symptoms(keyframes, measure_fit(keyframes), count)
            _, tracked, segments = results.trajectory(attempt.system, count)
        suspect = symptoms.of_error | symptoms.moving | (np.diff(segments, prepend=0) != 0)
        # Frames that are lost between two that agree were dark or blurred, and will be so again.
        suspect |= ~tracked & (way is _WAYS[0])
        if (opinion := attempt.system.second_opinion) is not None:
            suspect = (suspect & ~opinion.confirmed) | opinion.disputed
        is_own = attempt.system.trajectory.stand_ins(count) == np.arange(count)
        if not (todo := _with_run_up(suspect, [frame.row for frame in keyframes.frames], is_own)):
            return
        for rows in todo:
            backwards = way.backwards
            if backwards is None:
                in_doubt = [frame for frame in keyframes.frames if frame.row in rows and suspect[frame.row]]
                backwards = 2 * sum(frame.was_reversed for frame in in_doubt) > len(in_doubt)
            subject = _subject(attempt, symptoms, rows[::-1] if backwards else rows, way.trusts_marks)
            assumptions: dict[str, Any] = {"keyframe_spacing": way.keyframe_spacing, "subject": subject}
            if attempt.config.solve_focal and len(rows) < _MOST_OF_CLIP * count:
                assumptions["intrinsics"] = CELL * keyframes.intrinsics.cpu().numpy()
            yield Revision(
                plan=attempt.plan.assuming(**assumptions, culls=False),
                summary=way.summary,
                rows=rows,
                backwards=backwards,
            )
