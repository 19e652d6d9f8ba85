"""Feeds a sequence to the tracker, and keeps what there is however that ends."""

import logging
import signal
import sys
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from itertools import takewhile
from typing import TYPE_CHECKING

from tqdm import tqdm

from droid_slam.config import Config
from droid_slam.errors import InputError
from droid_slam.inputs.prefetch import read_ahead
from droid_slam.inputs.sequence import Frame, Sequence
from droid_slam.network.weights import find_weights
from droid_slam.process import loading_pytorch, uninterrupted
from droid_slam.result import Result
from droid_slam.viz.web.site import Site

if TYPE_CHECKING:
    from droid_slam.hindsight.review import Review
    from droid_slam.sphere.run import SphereRun
    from droid_slam.sphere.tracker import SphereTracker
    from droid_slam.tracker import Tracker

TERMINAL_INTERVAL_SECONDS = 0.1
LOG_INTERVAL_SECONDS = 10.0
"""Between redraws of the progress bar where each one is kept."""

logger = logging.getLogger(__name__)


@contextmanager
def _until_ctrl_c(frames: Iterator[Frame]) -> Iterator[Iterator[Frame]]:
    """A live input has no other end, so the first Ctrl-C ends the input, and only the second the run."""
    pressed = threading.Event()

    def press(*_: object) -> None:
        pressed.set()
        signal.signal(signal.SIGINT, previous)

    previous = signal.signal(signal.SIGINT, press)
    logger.info("Press Ctrl-C to end the recording and finish the map.")
    try:
        yield takewhile(lambda _: not pressed.is_set(), frames)
    finally:
        signal.signal(signal.SIGINT, previous)


def track_frames(
    review: "Review | SphereRun",
    frames: Iterable[Frame],
    length: int | None,
    *,
    progress: bool,
    viewer: bool | Site,
) -> Result:
    """Track every frame and finish, showing a progress bar and a live view if asked."""
    with ExitStack() as stack:
        window = None
        if viewer:
            from droid_slam.viz.live import open_live_viewer

            if window := open_live_viewer(viewer if isinstance(viewer, Site) else None):
                stack.callback(window.close)
        interval = TERMINAL_INTERVAL_SECONDS if sys.stderr.isatty() else LOG_INTERVAL_SECONDS
        bar = tqdm(total=length, desc="tracking", unit="frame", mininterval=interval, disable=not progress)
        with bar:
            for frame in frames:
                with uninterrupted():
                    review.best.feed(frame)
                bar.update()
                if window:
                    window.offer(review.best.snapshot)
        logger.info("Adjusting the whole map.")
        return review.finish(progress)


def track_sequence(
    sequence: Sequence,
    config: Config,
    save: Callable[[Result, bool], None],
    *,
    progress: bool = False,
    viewer: bool | Site = False,
    map: Result | None = None,
) -> Result:
    """`save(result, finished)` gets the result; after an error or an interrupt, what there is so far."""
    if config.matcher == "learned":
        find_weights(config.weights)
    if not sequence.calibrated:
        config = replace(config, solve_focal=True)
    imu = sequence.read_imu()
    with ExitStack() as stack:
        # Only now, so that bad input is refused without the seconds that PyTorch takes to load.
        with loading_pytorch():
            from droid_slam.hindsight.review import Review
            from droid_slam.sphere.run import sphere_run

        clip = None if sequence.live else sequence
        review = sphere_run(sequence, config, map is not None, imu is not None) or Review(
            sequence.camera, config, clip, map, imu
        )
        stack.callback(review.best.close)
        frames = stack.enter_context(read_ahead(sequence, pace=sequence.pace))
        if sequence.live and threading.current_thread() is threading.main_thread():
            frames = stack.enter_context(_until_ctrl_c(frames))
        try:
            result = track_frames(review, frames, sequence.length, progress=progress, viewer=viewer)
        except BaseException:
            if (kept := _so_far(review.best)) is not None:
                save(_with_drops(kept, sequence), False)
                logger.warning(f"The run ended early; the {len(kept.poses)} frames so far were kept.")
            raise
    save(result := _with_drops(result, sequence), True)
    return result


def _with_drops(result: Result, sequence: Sequence) -> Result:
    """An asynchronous tracker may have dropped frames of its own."""
    dropped = result.counts.get("dropped", 0) + (sequence.pace.dropped if sequence.pace else 0)
    return replace(result, counts=result.counts | {"dropped": dropped})


def _so_far(tracker: "Tracker | SphereTracker") -> Result | None:
    with suppress(InputError):  # No frame was tracked.
        return tracker.snapshot()
    return None
