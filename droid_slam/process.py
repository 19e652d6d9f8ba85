"""What belongs to the process as a whole: how its threads wait, its free memory and its signals."""

import ctypes
import gc
import os
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

_SPIN_VARIABLE, _POLICY_VARIABLE = "GOMP_SPINCOUNT", "OMP_WAIT_POLICY"
_SPINS = 10_000  # enough to last from one layer of the network to the next


@contextmanager
def loading_pytorch() -> Iterator[None]:
    """For the import that first loads PyTorch. Once it is loaded, this does nothing."""
    with ExitStack() as undo:
        if "torch" not in sys.modules:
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
