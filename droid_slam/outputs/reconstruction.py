"""A whole result in one versioned NumPy archive, which loads without running code.

Every version stays readable. The names below are the format: they do not follow the classes.
"""

import json
import zipfile
import zlib
from dataclasses import asdict, fields
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np

from droid_slam.config import Config
from droid_slam.errors import InputError
from droid_slam.geometry.camera import Camera
from droid_slam.result import Doubt, Keyframes, Result
from droid_slam.storage.atomic import atomic_write
from droid_slam.storage.writing import to_json

RECONSTRUCTION_FILE = "reconstruction.npz"
FORMAT = "droid-slam reconstruction"
VERSION = 2

# Name: (type, shape). A letter is a size that all arrays must agree on.
_Layout = dict[str, tuple[type, tuple[int | str, ...]]]
_FRAME_ARRAYS: _Layout = {
    "timestamps": (np.float64, ("N",)),
    "poses": (np.float64, ("N", 7)),
    "tracked": (np.bool_, ("N",)),
    "segments": (np.int64, ("N",)),
    "intrinsics": (np.float64, (4,)),
    "view_rotation": (np.float64, (3, 3)),
    "frame_intrinsics": (np.float64, ("N", 4)),
    "overlay": (np.bool_, ("input height", "input width")),
    "moving": (np.bool_, ("N", "h", "w")),
    "gravity": (np.float64, (3,)),
    "stand_ins": (np.int64, ("N",)),
}
_KEYFRAME_ARRAYS: _Layout = {
    "frames": (np.int64, ("K",)),
    "timestamps": (np.float64, ("K",)),
    "poses": (np.float64, ("K", 7)),
    "intrinsics": (np.float64, (4,)),
    "images": (np.uint8, ("K", "H", "W", 3)),
    "disparities": (np.float32, ("K", "H", "W")),
    "confidence": (np.float32, ("K", "h", "w")),
    "segments": (np.int64, ("K",)),
}
_OPTIONAL = {"frame_intrinsics", "overlay", "moving", "gravity", "view_rotation", "stand_ins"}
"""Absent from version 1, and wherever a result lacks them."""
_KEYFRAME_PREFIX = "keyframe_"
_MAP_PREFIX = "map{}_"
"""Before all names of a saved map that the result extends. The oldest is number 0."""


def _arrays(result: Result) -> dict[str, Any]:
    header = {
        "format": FORMAT,
        "version": VERSION,
        "metric": result.metric,
        "config": asdict(result.config),
        "warnings": result.warnings,
        "counts": result.counts,
        "timings": result.timings,
        "verdict": result.verdict,
        "doubts": [asdict(doubt) for doubt in result.doubts],
        "revisions": result.revisions,
        "camera": result.camera and asdict(result.camera),
        "input_size": result.input_size,
    }
    arrays: dict[str, Any] = {"header": np.array(to_json(header))}
    for prefix, owner, layout in (
        ("", result, _FRAME_ARRAYS),
        (_KEYFRAME_PREFIX, result.keyframes, _KEYFRAME_ARRAYS),
    ):
        arrays |= {
            prefix + name: np.asarray(array, kind)
            for name, (kind, _) in layout.items()
            if (array := getattr(owner, name)) is not None
        }
    return arrays


def save_reconstruction(result: Result, path: Path) -> None:
    arrays = _arrays(result)
    for number, run in enumerate(result.runs()[:-1]):
        arrays |= {_MAP_PREFIX.format(number) + name: array for name, array in _arrays(run).items()}
    with atomic_write(path) as temporary, temporary.open("wb") as file:
        np.savez(file, **arrays)


def _read_run(archive: Any, prefix: str, saved_map: Result | None) -> Result:
    header = json.loads(archive[prefix + "header"].item())
    sizes: dict[str, int] = {}
    return Result(
        **_read_arrays(archive, prefix, _FRAME_ARRAYS, sizes),
        keyframes=Keyframes(**_read_arrays(archive, prefix + _KEYFRAME_PREFIX, _KEYFRAME_ARRAYS, sizes)),
        metric=header["metric"],
        config=_stored_config(header["config"]),
        warnings=tuple(header["warnings"]),
        counts=header["counts"],
        timings=header["timings"],
        verdict=header.get("verdict"),
        doubts=tuple(Doubt(**doubt) for doubt in header.get("doubts", ())),
        revisions=tuple(header.get("revisions", ())),
        camera=Camera(**_with_tuples(header["camera"])) if header.get("camera") else None,
        input_size=_with_tuples(header).get("input_size"),
        saved_map=saved_map,
    )


def load_reconstruction(path: Path) -> Result:
    try:
        with path.open("rb") as file, np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
            header = json.loads(archive["header"].item())
            if header["format"] != FORMAT:
                raise ValueError("another format")
            if header["version"] > VERSION:
                raise InputError(
                    f"{path} has format version {header['version']}, which needs a newer droid-slam."
                )
            saved_map = None
            for prefix in map(_MAP_PREFIX.format, count()):
                if prefix + "header" not in archive:
                    break
                saved_map = _read_run(archive, prefix, saved_map)
            return _read_run(archive, "", saved_map)
    except InputError:
        raise
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from error
    except (zipfile.BadZipFile, zlib.error, EOFError, KeyError, TypeError, ValueError) as error:
        raise InputError(f"{path} is damaged, or is not a reconstruction saved by droid-slam.") from error


def load_result(folder: str | Path) -> Result:
    """The result that `save_result` wrote to `folder`, by this release or any earlier one."""
    path = Path(folder) / RECONSTRUCTION_FILE
    if not path.is_file():
        raise InputError(f"{folder} is not the output folder of a run: it has no {RECONSTRUCTION_FILE}.")
    return load_reconstruction(path)


def _read_arrays(archive: Any, prefix: str, layout: _Layout, sizes: dict[str, int]) -> dict[str, Any]:
    arrays = {}
    for name, (kind, shape) in layout.items():
        if name in _OPTIONAL and prefix + name not in archive:
            continue
        array = arrays[name] = archive[prefix + name].astype(kind, copy=False)
        for wanted, found in zip(shape, array.shape, strict=True):
            if found != (sizes.setdefault(wanted, found) if isinstance(wanted, str) else wanted):
                raise ValueError(f"{prefix}{name} has the shape {array.shape}")
    return arrays


def _stored_config(stored: dict[str, Any]) -> Config:
    """Settings that the file lacks take their defaults; those that this release lacks are dropped."""
    known = {setting.name for setting in fields(Config)}
    return Config(**{name: value for name, value in _with_tuples(stored).items() if name in known})


def _with_tuples(stored: dict[str, Any]) -> dict[str, Any]:
    return {name: tuple(value) if isinstance(value, list) else value for name, value in stored.items()}
