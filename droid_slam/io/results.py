"""The output folder of a run."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from droid_slam.io.reconstruction import load_reconstruction, save_reconstruction, to_json
from droid_slam.io.report import describe
from droid_slam.io.trajectory import write_lines, write_trajectory
from droid_slam.result import Result

__all__ = ["load_result", "save_result", "write_trajectory"]


def save_result(
    result: Result,
    folder: str | Path,
    *,
    exports: Iterable[str] = (),
    report_extras: Mapping[str, Any] | None = None,
) -> None:
    folder = Path(folder)
    folder.mkdir(parents=True, exist_ok=True)
    write_trajectory(folder / "trajectory.txt", result.timestamps, result.poses)
    write_lines(folder / "report.json", [to_json(describe(result) | dict(report_extras or {}), indent=2)])
    save_reconstruction(result, folder / "reconstruction.npz")


def load_result(folder: str | Path) -> Result:
    return load_reconstruction(Path(folder) / "reconstruction.npz")
