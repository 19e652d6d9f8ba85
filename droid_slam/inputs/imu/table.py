"""IMU samples in a text table, whose columns are told by their names or else by their order."""

import logging
import math
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from droid_slam.errors import InputError
from droid_slam.geometry.imu import ACCELEROMETER_UNITS, GRAVITY
from droid_slam.inputs.imu.series import merged
from droid_slam.inputs.text import Row, parse_number, read_text, split_header, split_rows

_UNIT = re.compile(r"[\[(][^\])]*[\])]")
_COMMENT_MARK = re.compile(r'^[ \t]*("?)(?:#|%|//)+', re.MULTILINE)
_HEADER_LINES = 100
_AXES = 6  # of both sensors
_AXIS = r"(?:.*_)?{0}(?:_.*)?"
_SENSORS = (
    r"(?:.*_)?(?:gyr[a-z]*|ang[a-z]*_(?:vel|rate)[a-z]*|rotation_rate|omega)|w|g|r",
    r"(?:.*_)?(?:acc[a-z]*|lin_acc)|alpha|a",
)
_NO_READING = re.compile(r"cov|bias|mag|user|angular_acc")
_TIMES = (r".*stamp_secs?", r".*stamp.*", r".*time.*", r"t|ts|t_.*|sec.*")  # in order of preference
_NANOSECONDS = r".*stamp_n(?:ano)?secs?"
_DEGREES = re.compile(r"deg|dps|°", re.IGNORECASE)
_LONGEST_INTERVAL = 0.11  # seconds; with it, only one of s, ms, µs and ns gives an IMU's rate
_GRAVITY_TOLERANCE = 0.25
_SURE_DECIMAL_COMMA = re.compile(r"[-+]?(?:0,\d+|\d+,(?:\d\d?|\d{4,}))")
_EMPTY = ("", "na", "n/a", "#n/a", "null", "none", "-")

logger = logging.getLogger(__name__)


class _Columns(NamedTuple):
    places: list[int]  # of the time, the gyro's axes, the accelerometer's, and maybe the time's nanoseconds
    in_degrees: bool


def _plain(name: str) -> str:
    """As in "gyro_x", from "GyroX (rad/s)"."""
    name = re.sub(r"(?<=[a-z])(?=[A-Z])", "_", _UNIT.sub("", name)).lower()
    name = "_".join(re.findall("[a-z]+", name))
    name = re.sub(r"^([xyz])_?(acc[a-z]*|gyr[a-z]*)", r"\2_\1", name)
    return re.sub(r"^(gyro?|acc|accel|[awgr])([xyz])(?![a-z])", r"\1_\2", name)


def _named_columns(fields: list[str]) -> _Columns | None:
    # Where spaces part the columns, a unit is a field of its own.
    fields = [field for field in fields if not _UNIT.fullmatch(field)]
    names = ["" if _NO_READING.search(name) else name for name in map(_plain, fields)]

    def first(*patterns: str) -> list[int]:
        return [at for pattern in patterns for at, name in enumerate(names) if re.fullmatch(pattern, name)][
            :1
        ]

    axes = [at for sensor in _SENSORS for axis in "xyz" for at in first(f"(?:{sensor})_{_AXIS.format(axis)}")]
    if len(set(axes)) < _AXES:
        return None
    time = first(*_TIMES) or [min(set(range(_AXES + 1)) - set(axes))]
    places = [*time, *axes, *first(_NANOSECONDS)]
    return _Columns(places, bool(_DEGREES.search(fields[axes[0]])))


def _columns(text: str, path: Path) -> _Columns | None:
    """The names may stand in a comment, as they do in EuRoC's files."""
    lines = text.split("\n", _HEADER_LINES)[:_HEADER_LINES]
    # Names may hold spaces, as in "Gyro X [rad s^-1]". Unlike a comma, a semicolon parts fields despite them.
    top = "\n".join(
        line.replace(",", ";") if line.count(",") >= _AXES and ";" not in line else line for line in lines
    )
    rows = split_rows(_COMMENT_MARK.sub(r"\1", top), path)
    return next(filter(None, (_named_columns(row.fields) for row in rows if not row.is_data)), None)


def _numbers(row: Row, places: list[int], may_end_early: bool) -> list[float]:
    if len(row.fields) <= max(places) and not may_end_early:
        raise InputError(f"{row.where}: expected {max(places) + 1} values, but found {len(row.fields)}.")
    cells = (row.fields[at] if at < len(row.fields) else "" for at in places)
    return [
        math.nan if cell.lower() in _EMPTY else parse_number(cell, row.where, finite=False) for cell in cells
    ]


def _seconds(times: np.ndarray, path: Path) -> np.ndarray:
    known = np.unique(times[np.isfinite(times)])
    if len(known) < max(2, len(times) / 4):
        raise InputError(f"{path} has too few different times: a spreadsheet may have rounded them.")
    per_second, interval = 1.0, np.median(np.diff(known))
    while interval / per_second > _LONGEST_INTERVAL:
        per_second *= 1000
    return times / per_second


def _unsteadiness(readings: np.ndarray) -> float:
    """How much their length varies; infinite unless it is about that of gravity in some unit."""
    lengths = np.linalg.norm(readings[np.isfinite(readings).all(1)], axis=1)
    usual = float(np.median(lengths)) if len(lengths) else 0.0
    if all(abs(size * usual / GRAVITY - 1) > _GRAVITY_TOLERANCE for size in ACCELEROMETER_UNITS.values()):
        return math.inf
    return float(np.median(np.abs(lengths - usual))) / usual


def read_samples(path: Path) -> np.ndarray:
    """(M, 7) with the time in seconds. Units that no header states are left for tracking to find."""
    text = read_text(path)
    named, rows = _columns(text, path), split_header(split_rows(text, path))[1]
    if not rows:
        raise InputError(f"{path} holds no line that starts with a number.")
    if named is None and (odd := next((row for row in rows if len(row.fields) > 7), None)):
        raise InputError(
            f"{odd.where} has {len(odd.fields)} values: name the IMU's columns in a header, "
            "as in time,gx,gy,gz,ax,ay,az."
        )
    if any(_SURE_DECIMAL_COMMA.fullmatch(field) for row in rows[:_HEADER_LINES] for field in row.fields):
        rows = [Row(row.where, [field.replace(",", ".") for field in row.fields]) for row in rows]
    # Only between commas or semicolons does an empty cell keep its place. A log may also break off.
    has_cells = named is not None and "\t" not in text and bool(re.search(r",,|;;", text))
    places = named.places if named else list(range(7))
    table = np.array([_numbers(row, places, has_cells or row is rows[-1]) for row in rows])
    times = _seconds(table[:, 0] + table[:, 7:].sum(1) / 1e9, path)
    gyro, force = table[:, 1:4], table[:, 4:7]
    if named is None and _unsteadiness(gyro) < _unsteadiness(force):
        logger.info(f"In {path}, the accelerometer's columns come before the gyro's.")
        gyro, force = force, gyro
    if named and named.in_degrees:
        gyro = np.radians(gyro)
    return merged(np.c_[times, gyro], np.c_[times, force], path)
