"""Settings of the process itself that decide how fast a run is, and how much memory it holds."""

import ctypes
import gc
import os
import sys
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
