"""The viewer while tracking runs. It has a process of its own, so it can neither stall nor crash a run."""

import contextlib
import logging
import pickle
import subprocess
import sys
import threading
from dataclasses import replace

from droid_slam.errors import DroidSlamError
from droid_slam.mapping.sampling import thinned
from droid_slam.result import Result
from droid_slam.viz.display import require_viewer

__all__ = ["LiveViewer", "open_live_viewer"]

logger = logging.getLogger(__name__)

LIVE_PIXELS = 500_000
"""How much depth is sent to the window with each update."""


class LiveViewer:
    """A window that shows the latest result it was given. The user may close it at any time."""

    def __init__(self) -> None:
        self._process = subprocess.Popen(
            [sys.executable, "-m", "droid_slam.viz.live_process"],
            stdin=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            start_new_session=True,  # Ctrl-C is for the run, which then closes the window
        )
        self._changed = threading.Condition()
        self._pending: Result | None = None
        self.is_open = True  # until `close`, or until an update finds the window gone
        self._sender = threading.Thread(target=self._send, name="live viewer", daemon=True)
        self._sender.start()

    def update(self, result: Result) -> None:
        """Never waits for the window: a result that it has not taken yet is replaced."""
        with self._changed:
            if self.is_open:
                self._pending = replace(result, keyframes=thinned(result.keyframes, LIVE_PIXELS))
                self._changed.notify()

    def close(self) -> None:
        with self._changed:
            self.is_open = False
            self._changed.notify()
        self._process.kill()
        self._sender.join()

    def _send(self) -> None:
        assert self._process.stdin is not None
        with contextlib.suppress(OSError), self._process.stdin as pipe:
            while (result := self._next()) is not None:
                pickle.dump(result, pipe)
                pipe.flush()
        failed = self._process.wait() != 0
        with self._changed:
            if failed and self.is_open:
                logger.warning("Going on without the viewer: Open3D could not show a window on this display.")
            self.is_open = False

    def _next(self) -> Result | None:
        with self._changed:
            self._changed.wait_for(lambda: self._pending is not None or not self.is_open)
            result, self._pending = self._pending, None
            return result if self.is_open else None


def open_live_viewer() -> LiveViewer | None:
    """None, after one line that says why, where there is no display or no Open3D."""
    try:
        require_viewer()
    except DroidSlamError as error:
        logger.warning("%s Going on without it.", error)
        return None
    return LiveViewer()
