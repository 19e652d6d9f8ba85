"""The camera travels along its view, as on a motorway, and the attempt has missed that.

The horizon and the cars that keep pace have most of the texture, and together they pass for a scene that
is hardly moved through. Only a few trees, posts and dashes show the travel, and only from frame to frame.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from droid_slam.geometry.camera import Camera
from droid_slam.hindsight.attempt import Attempt, Plan
from droid_slam.hindsight.bursts import read_bursts
from droid_slam.hindsight.clip import Clip
from droid_slam.hindsight.revision import Revision
from droid_slam.hindsight.streaming import find_travel
from droid_slam.slam import results
from droid_slam.slam.assumptions import Travel
from droid_slam.slam.verdict.course import off_course, steps_of
from droid_slam.tracker import computing

_BURSTS, _HALF_BURST, _SURVEYED = 8, 2, 150  # frames, for the last two
_MIN_FRAMES = 20
_MAX_TURN = np.radians(0.35)  # for the median frame
_SPARSE = 4  # frames for each keyframe
_OFF_COURSE = 0.05  # of the frames: worth another attempt, and what that must mend


def _steps(attempt: Attempt) -> np.ndarray:
    with computing():
        return steps_of(results.trajectory(attempt.system, len(attempt.indices)).poses)


def _may_have_missed_it(attempt: Attempt, steps: np.ndarray) -> bool:
    """A path that turns much is no such drive, and a steady one with close keyframes has found it."""
    if np.median(np.linalg.norm(steps[:, 3:], axis=1)) > _MAX_TURN:
        return False
    usual = np.median(steps[:, :3], 0)
    is_steady = off_course(steps, usual / max(np.linalg.norm(usual), 1e-12)).mean() < _OFF_COURSE
    return not is_steady or len(steps) > _SPARSE * len(attempt.system.map)


def _survey(attempt: Attempt, clip: Clip) -> Travel | None:
    last = min(_SURVEYED, len(attempt.indices), len(clip.within_reach())) - 1 - _HALF_BURST
    middles = np.linspace(_HALF_BURST, last, _BURSTS).round().astype(int).tolist()
    around = {middle: list(range(middle - _HALF_BURST, middle + _HALF_BURST + 1)) for middle in middles}
    bursts, camera = read_bursts(clip, around, attempt.plan.assumptions.overlay), attempt.preprocessor.camera
    return find_travel(bursts, camera.fx * camera.magnification) if 2 * len(bursts) > _BURSTS else None


def _driving(plan: Plan, travel: Travel) -> Plan:
    # A focal length from the lens survey rests on those cars, unless a distortion bore it out.
    if plan.assumptions.lens_is_estimated and isinstance(plan.camera, Camera) and not plan.camera.distortion:
        plan = replace(plan, camera=None)
    return plan.assuming(travel=travel)


def revise(best: Callable[[], Attempt], clip: Clip) -> Iterator[Revision]:
    attempt = best()
    if len(attempt.indices) < _MIN_FRAMES or attempt.plan.imu or attempt.system.map.is_metric():
        return
    if not _may_have_missed_it(attempt, steps := _steps(attempt)) or not (travel := _survey(attempt, clip)):
        return
    if (missed := off_course(steps, travel.direction).mean()) > _OFF_COURSE:
        yield Revision(
            plan=_driving(attempt.plan, travel),
            summary="as a steady drive",
            judge=lambda _, new: off_course(_steps(new), travel.direction).mean() < missed - _OFF_COURSE,
        )
    best().system.travel = travel
