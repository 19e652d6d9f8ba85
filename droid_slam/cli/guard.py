"""How every command behaves: warnings and mistakes as single lines, and signals as exit codes."""

import functools
import io
import logging
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import ParamSpec

from droid_slam.errors import DroidSlamError

Arguments = ParamSpec("Arguments")

_SIGNAL_EXIT_BASE = 128


class Terminated(KeyboardInterrupt):
    """SIGTERM, which unwinds as Ctrl-C does."""


def say(line: str) -> None:
    """To standard error, above the progress bar if there is one."""
    if "tqdm" in sys.modules:
        sys.modules["tqdm"].tqdm.write(line, file=sys.stderr)
    else:
        print(line, file=sys.stderr)


class _Console(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        say(("warning: " if record.levelno >= logging.WARNING else "") + record.getMessage())


@contextmanager
def _console_logging() -> Iterator[None]:
    logger, handler = logging.getLogger("droid_slam"), _Console()
    level = logger.level
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    try:
        yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)


@contextmanager
def _sigterm_as_interrupt() -> Iterator[None]:
    def terminate(*_: object) -> None:
        raise Terminated

    if threading.current_thread() is not threading.main_thread():
        yield
        return
    previous = signal.signal(signal.SIGTERM, terminate)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, previous)


def guarded(function: Callable[Arguments, int | None]) -> Callable[Arguments, int]:
    """Makes a main function return an exit status, and show no traceback for bad input."""

    @functools.wraps(function)
    def command(*args: Arguments.args, **kwargs: Arguments.kwargs) -> int:
        if isinstance(sys.stdout, io.TextIOWrapper):  # A path may hold what the console cannot encode.
            sys.stdout.reconfigure(errors="backslashreplace")
        try:
            with _console_logging(), _sigterm_as_interrupt():
                return function(*args, **kwargs) or 0
        except DroidSlamError as error:
            say(f"error: {error}")
        except OSError as error:
            say(f"error: {error.filename}: {error.strerror}." if error.filename else f"error: {error}")
        except KeyboardInterrupt as interrupt:
            say("Stopped.")
            return _SIGNAL_EXIT_BASE + (
                signal.SIGTERM if isinstance(interrupt, Terminated) else signal.SIGINT
            )
        return 1

    return command
