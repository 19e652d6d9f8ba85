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
_WATCH_SECONDS = 0.025
_DISK_FOLDER = "/var/tmp"  # /tmp is often in memory itself

_files: weakref.WeakSet[mmap.mmap] = weakref.WeakSet()
_lock = threading.Lock()
_watcher: threading.Thread | None = None


def _resident_bytes() -> int:
    """Of all the files that this process has mapped."""
    return int(Path("/proc/self/statm").read_text().split()[2]) * mmap.PAGESIZE


def _release() -> None:
    """Leaves the pages to the system's cache, which gives way to any other use."""
    with _lock:
        for file in _files:
            file.madvise(mmap.MADV_DONTNEED)


def _is_needed() -> bool:
    """The watcher ends with the last file."""
    global _watcher
    with _lock:
        _watcher = _watcher if len(_files) else None
        return _watcher is not None


def _watch() -> None:
    with suppress(OSError):
        while _is_needed():
            _release()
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


def contiguous(array: np.ndarray) -> np.ndarray:
    """Like `np.ascontiguousarray`. A sparse view would read its file in before the watcher wakes."""
    step = max(1, _RESIDENT_BYTES // max(1, abs(array.strides[0])))
    if array.flags.c_contiguous or len(array) <= step:
        return np.ascontiguousarray(array)
    copy = np.empty(array.shape, array.dtype)
    for first in range(0, len(array), step):
        copy[first : first + step] = array[first : first + step]
        _release()
    return copy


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
