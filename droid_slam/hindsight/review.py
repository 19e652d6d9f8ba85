"""The loop of hindsight."""

import logging
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace

from tqdm import tqdm

from droid_slam.config import Config
from droid_slam.geometry.camera import Camera, StereoRig
from droid_slam.geometry.imu import Imu
from droid_slam.hindsight import causes
from droid_slam.hindsight.agreement import compare
from droid_slam.hindsight.attempt import Attempt, Plan
from droid_slam.hindsight.clip import Clip, ClipInMemory
from droid_slam.hindsight.judge import better_stretches, second_opinion
from droid_slam.hindsight.revision import Cause, Revision
from droid_slam.hindsight.solution import Path, solution_of
from droid_slam.hindsight.splice import splice
from droid_slam.inputs.frames import Frame
from droid_slam.process import uninterrupted
from droid_slam.result import Result
from droid_slam.slam.assumptions import Assumptions
from droid_slam.tracker import computing

logger = logging.getLogger(__name__)


class Review:
    """The caller feeds the first attempt, `best`. Without a `clip` to read again, it is also the last."""

    def __init__(
        self,
        camera: Camera | StereoRig | None,
        config: Config,
        clip: Clip | None,
        map: Result | None = None,
        imu: Imu | None = None,
    ) -> None:
        plan = Plan(camera=camera, config=config, assumptions=Assumptions(), imu=imu)
        self.best = Attempt(plan, two_pass=clip is not None, map=map)
        self._clip = clip
        self._revises = config.hindsight and self.best.config.schedule == "default"
        self._kept: list[str] = []
        self._paths: list[Path] = []  # of all attempts under the best one's plan, once there are several
        self._is_spliced = False
        if clip is not None and self._revises:
            for survey in causes.SURVEYORS:
                plan = survey(plan, clip)
            self.best.adopt(plan)

    def _splice_in(self, attempt: Attempt, rows: range, backwards: bool) -> list[range]:
        """Returns the rows that were taken from it."""
        system, every = self.best.system, range(len(self.best.indices))
        old, new = solution_of(system, every), solution_of(attempt.system, rows, backwards)
        self._paths = [*(self._paths or [old.path]), new.path]
        agreement = compare(old.path, new.path)
        if taken := better_stretches(old, new, agreement):
            with uninterrupted():
                splice(system, old, new, taken, agreement)
            self._is_spliced = True
        system.second_opinion = second_opinion(
            (solution_of(system, every) if taken else old).path, self._paths
        )
        self.best.forget_result()
        return taken

    def _try(self, revision: Revision, clip: Clip, progress: bool) -> None:
        if revision.plan.imu and revision.judge is None:
            return  # Velocities and gravity belong to one whole run, forwards in time.
        rows = revision.rows or range(len(self.best.indices))
        logger.info(f"Tracking frames {rows[0]} to {rows[-1]} again, {revision.summary}.")
        bar = tqdm(total=len(rows), unit="frame", leave=False, disable=None if progress else True)
        with Attempt(revision.plan) as attempt, bar:
            attempt.run(clip, self.best.indices[rows.start : rows.stop], revision.backwards, bar.update)
        with computing():
            if revision.judge is None:
                taken = self._splice_in(attempt, rows, revision.backwards)
            elif taken := [rows] if revision.judge(self.best, attempt) else []:
                self.best, self._paths = attempt, []
        self._kept += [f"Tracked frames {part[0]} to {part[-1]} again, {revision.summary}." for part in taken]

    def _follow(self, cause: Cause, clip: Clip, progress: bool) -> bool:
        """Try all that one cause proposes. Returns whether anything was kept."""
        kept = len(self._kept)
        for revision in cause(lambda: self.best, clip):
            self._try(revision, clip, progress)
        if self._is_spliced:
            with computing():
                self.best.system.adjust(1)
            self._is_spliced = False
        return len(self._kept) > kept

    def _revise(self, clip: Clip, progress: bool) -> None:
        helped = [self._follow(cause, clip, progress) for cause in causes.CAUSES]
        if helped[-1]:
            for cause in causes.SECOND_ROUND:
                if not self._follow(cause, clip, progress):
                    break

    @contextmanager
    def _outside_map(self) -> Iterator[None]:
        """Attempts are judged in worlds of their own, and the best one then enters the saved map's."""
        first = self.best
        if (relocaliser := first.leave_map()) is None:
            yield
            return
        try:
            yield
        except BaseException:
            self.best = first  # What is saved must be in that world, and only this one was looked for there.
            raise
        finally:
            self.best.enter_map(relocaliser)

    def finish(self, progress: bool = False) -> Result:
        self.best.settle(self._clip)
        timings, started = dict(self.best.system.timings), time.perf_counter()
        if self._clip is not None and self._revises:
            with self._outside_map():
                self._revise(self._clip, progress)
            timings["hindsight"] = time.perf_counter() - started
        result = self.best.finish()
        for warning in result.warnings:
            logger.warning(warning)
        return replace(result, revisions=tuple(self._kept), timings=result.timings | timings)


def track_with_hindsight(
    camera: Camera | StereoRig | None, frames: Sequence[Frame], config: Config
) -> Result:
    """A whole run on frames that are held in memory."""
    review = Review(camera, config, ClipInMemory(frames))
    with review.best as first:
        for frame in frames:
            first.feed(frame)
        return review.finish()
