"""Arrays whose bytes lie in a temporary file, for what a long video would otherwise pile up in memory.

They are ordinary arrays, which the system reads in as they are used. Where no such file can be had, they
are in memory after all.
"""

import math
import mmap
import os
import sys
import tempfile
import threading
import time
import weakref
from contextlib import suppress
from pathlib import Path

import numpy as np
from numpy.typing import DTypeLike

_LARGE_BYTES = 128 * 2**20
_ALIGNMENT = 64  # bytes
_RESIDENT_BYTES = 64 * 2**20  # of the files may be read in, before they are let go of again
_WATCH_SECONDS = 0.1
_DISK_FOLDER = "/var/tmp"  # /tmp is often in memory itself

_files: weakref.WeakSet[mmap.mmap] = weakref.WeakSet()
_lock = threading.Lock()
_watcher: threading.Thread | None = None


def _resident_bytes() -> int:
    """Of all the files that this process has mapped."""
    return int(Path("/proc/self/statm").read_text().split()[2]) * mmap.PAGESIZE


def _let_go() -> bool:
    """Leaves the pages to the system's cache, which gives way to any other use. False if there is no file."""
    global _watcher
    with _lock:
        for file in (files := list(_files)):
            file.madvise(mmap.MADV_DONTNEED)
        _watcher = _watcher if files else None
    return bool(files)


def _watch() -> None:
    with suppress(OSError):
        while _let_go():
            limit = _resident_bytes() + _RESIDENT_BYTES
            while len(_files) and _resident_bytes() < limit:
                time.sleep(_WATCH_SECONDS)


def _on_disk(size: int) -> np.ndarray:
    """(size,) uint8."""
    global _watcher
    if sys.platform == "linux":
        # The file has no name, so it goes with its last array, however the process ends.
        with suppress(OSError), tempfile.TemporaryFile(dir=os.environ.get("TMPDIR") or _DISK_FOLDER) as file:
            os.posix_fallocate(file.fileno(), 0, size)  # A disk that filled up later would kill the process.
            mapped = mmap.mmap(file.fileno(), size)
            with _lock:
                _files.add(mapped)
                if _watcher is None:
                    _watcher = threading.Thread(target=_watch, name="droid-slam-spill", daemon=True)
                    _watcher.start()
            return np.frombuffer(mapped, np.uint8)
    return np.empty(size, np.uint8)


def empty(shape: tuple[int, ...], dtype: DTypeLike) -> np.ndarray:
    """Like `np.empty`, but on disk if it is large."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    return _on_disk(size).view(dtype).reshape(shape) if size > _LARGE_BYTES else np.empty(shape, dtype)


class Shelf:
    """Moves many small arrays to a few large files."""

    def __init__(self) -> None:
        self._room = np.empty(0, np.uint8)

    def put(self, array: np.ndarray) -> np.ndarray:
        """A copy."""
        if array.nbytes > len(self._room):
            self._room = _on_disk(max(_LARGE_BYTES, array.nbytes))
        copy = self._room[: array.nbytes].view(array.dtype).reshape(array.shape)
        self._room = self._room[math.ceil(array.nbytes / _ALIGNMENT) * _ALIGNMENT :]
        copy[...] = array
        return copy
