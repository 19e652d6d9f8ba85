"""The benchmark sequences in a folder."""

import os
import re
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

from droid_slam.errors import InputError

MAX_DEPTH = 6
"""Levels of folders searched. TartanAir's sequences lie four below its root."""

_COMPETITION_NAME = re.compile(r"[MS][EH]\d{3}")
_TARTANAIR_LEVELS = ("Easy", "Hard")

# Looser than the readers' tests, so that a broken sequence is found and gets its row.
_LOOKS_LIKE: dict[str, Callable[[Path], bool]] = {
    "eth3d": lambda folder: (folder / "rgb.txt").exists() and (folder / "calibration.txt").exists(),
    "tum": lambda folder: (folder / "rgb.txt").exists(),
    "euroc": lambda folder: (folder / "mav0").exists() or (folder / "cam0").exists(),
    "kitti": lambda folder: (folder / "image_0").exists() or (folder / "image_2").exists(),
    "tartanair": lambda folder: (
        (folder / "image_left").exists() or _COMPETITION_NAME.fullmatch(folder.name) is not None
    ),
}
BENCHMARKS = tuple(_LOOKS_LIKE)


@dataclass(frozen=True)
class Recording:
    benchmark: str
    name: str
    """Unique within one search, and fit to name a folder."""
    folder: Path


def _name(folder: Path) -> str:
    if folder.parent.name in _TARTANAIR_LEVELS:
        return "_".join(folder.parts[-3:])
    return folder.name


def _search(
    folder: Path, benchmarks: tuple[str, ...], depth: int, seen: set[Path]
) -> Iterator[tuple[str, Path]]:
    if (real := folder.resolve()) in seen or not os.access(folder, os.R_OK | os.X_OK):
        return
    seen.add(real)
    if benchmark := next((name for name in benchmarks if _LOOKS_LIKE[name](folder)), None):
        yield benchmark, folder
    elif depth < MAX_DEPTH:
        with os.scandir(folder) as entries:
            inner = sorted(entry.name for entry in entries if entry.is_dir() and entry.name[0] != ".")
        for name in inner:
            yield from _search(folder / name, benchmarks, depth + 1, seen)


def find_recordings(path: str | Path, benchmark: str | None = None) -> list[Recording]:
    """The sequence that `path` is, or all those below it; of one `benchmark`, or of any."""
    root = Path(os.path.abspath(path))  # Not resolved: a link's own name is the sequence's.
    if not root.is_dir():
        raise InputError(f"The folder {path} does not exist.")
    if root.name == "mav0":
        root = root.parent
    found = list(_search(root, (benchmark,) if benchmark else BENCHMARKS, 0, set()))
    if not found:
        raise InputError(f"{path} holds no sequence laid out like {benchmark or ' or '.join(BENCHMARKS)}.")
    uses = Counter(_name(folder) for _, folder in found)
    return [
        Recording(
            kind,
            _name(folder) if uses[_name(folder)] == 1 else "_".join(folder.relative_to(root).parts),
            folder,
        )
        for kind, folder in found
    ]
