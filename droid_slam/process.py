"""What belongs to the process as a whole: how its threads wait, its free memory and its signals."""

import atexit
import ctypes
import gc
import importlib
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from types import ModuleType
from typing import Any, NoReturn

_SPIN_VARIABLE, _POLICY_VARIABLE = "GOMP_SPINCOUNT", "OMP_WAIT_POLICY"
_SPINS = 300  # some microseconds; the heavy work is on the native kernels' own threads
# Idle threads of NumPy's and OpenCV's pools would spin after every small call.
_NO_SPINNING = {
    "OPENBLAS_THREAD_TIMEOUT": "4",
    "OPENCV_THREAD_POOL_ACTIVE_WAIT_WORKER": "0",
    "OPENCV_THREAD_POOL_ACTIVE_WAIT_MAIN": "0",
}
_SHAPE_RULES = "torch._meta_registrations"  # for compiling and tracing; a fifth of PyTorch's import
_LARGEST_REUSED_BYTES = 30 * 2**20  # glibc's own limit is 32 MiB

_is_ours = False


def run_as_program(main: Callable[[], int]) -> NoReturn:
    """Run `main` in a process that is there for nothing else, and so may be set up for it, and exit."""
    global _is_ours
    _is_ours = True
    for name, value in _NO_SPINNING.items():
        os.environ.setdefault(name, value)
    if (threads := os.environ.get("OMP_NUM_THREADS", "")).isdigit():
        os.environ.setdefault("OPENCV_FOR_THREADS_NUM", threads)
    keep_free_memory()
    statuses: list[int] = []
    atexit.register(_leave, statuses)  # first, so that it runs after all other handlers
    statuses.append(main())
    sys.exit(statuses[0])


def _leave(statuses: list[int]) -> None:
    """Spares taking PyTorch apart, object by object. After an exception there is no status, and no hurry."""
    if statuses and "torch" in sys.modules:
        with suppress(OSError, ValueError, AttributeError):  # Python's own exit deals with a broken stream.
            sys.stdout.flush()
            sys.stderr.flush()
            os._exit(statuses[0])


def _postpone(name: str) -> None:
    """Importing this module does nothing, until something in it is asked for."""

    def find(attribute: str) -> Any:
        if attribute.startswith("__"):
            raise AttributeError(attribute)
        if sys.modules[name] is stand_in:
            del sys.modules[name]
        return getattr(importlib.import_module(name), attribute)

    stand_in = sys.modules[name] = ModuleType(name)
    vars(stand_in)["__getattr__"] = find


@contextmanager
def loading_pytorch() -> Iterator[None]:
    """For the import that first loads PyTorch. Once it is loaded, this does nothing."""
    with ExitStack() as undo:
        if "torch" not in sys.modules:
            if _is_ours:
                _postpone(_SHAPE_RULES)
            if gc.isenabled():
                # Its many objects live for ever, and the collector would walk them now and at exit.
                gc.disable()
                undo.callback(gc.enable)
                undo.callback(gc.freeze)
            if not os.environ.keys() & {_SPIN_VARIABLE, _POLICY_VARIABLE}:
                # Its idle threads would spin for milliseconds, on cores that the decoder and kernels need.
                os.environ[_SPIN_VARIABLE] = str(_SPINS)
                undo.callback(os.environ.pop, _SPIN_VARIABLE)
        yield


def keep_free_memory() -> None:
    """glibc gives each freed image back to the system, and the next one costs a fault for each page.

    It stops doing so for blocks up to the size of the largest that it has seen freed.
    """
    bytes(_LARGEST_REUSED_BYTES)


def return_free_memory() -> None:
    """glibc keeps the holes that temporaries leave between keyframes, and no large array fits in them."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)


@contextmanager
def deferred_signals() -> Iterator[list[int]]:
    """Collects requests to stop, in place of acting on them. A second one of a kind acts at once."""
    received: list[int] = []

    def note(number: int, _frame: object) -> None:
        received.append(number)
        signal.signal(number, previous[number])

    stops = (signal.SIGINT, signal.SIGTERM) if threading.current_thread() is threading.main_thread() else ()
    # None is a handler that Python did not install, and could not put back.
    previous = {int(n): signal.signal(n, note) for n in stops if signal.getsignal(n) is not None}
    try:
        yield received
    finally:
        for number in previous.keys() - received:
            signal.signal(number, previous[number])


@contextmanager
def uninterrupted() -> Iterator[None]:
    """A request to stop takes effect after the block, which so leaves its data whole."""
    with deferred_signals() as received:
        yield
    for number in received:
        signal.raise_signal(number)
