"""The output folder of a run."""

import time
from collections.abc import Iterable, Mapping
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np

from droid_slam.devices import gpu_in_use
from droid_slam.mapping.cloud import PointCloud
from droid_slam.mapping.fusion import fused_cloud
from droid_slam.outputs.exports import write_export
from droid_slam.outputs.ply import write_ply
from droid_slam.outputs.reconstruction import RECONSTRUCTION_FILE, load_result, save_reconstruction
from droid_slam.outputs.report import REPORT_FILE, describe
from droid_slam.outputs.trajectory import TRAJECTORY_FILE, write_trajectory
from droid_slam.outputs.unrecorded import unrecorded_results
from droid_slam.result import Result
from droid_slam.storage.atomic import prepare_folder
from droid_slam.storage.replacing import replacing
from droid_slam.storage.writing import write_json, write_png
from droid_slam.viz.overview import draw_overview

__all__ = ["load_result", "save_result", "write_trajectory"]


def save_result(
    result: Result,
    folder: str | Path,
    *,
    exports: Iterable[str] = (),
    report_extras: Mapping[str, Any] | None = None,
) -> None:
    """Write a run's files, the trajectory first, each whole or not at all, in place of an earlier run's.

    `report_extras` join report.json; their "counts", "timings" and "warnings" join the result's own.
    """
    with replacing(prepare_folder(folder), presumed=unrecorded_results):
        _write_files(result, Path(folder), exports, report_extras or {})


def _write_files(result: Result, folder: Path, exports: Iterable[str], extras: Mapping[str, Any]) -> None:
    started = time.perf_counter()
    write_trajectory(folder / TRAJECTORY_FILE, result.timestamps, result.poses)
    report = describe(result, extras)
    write_json(folder / REPORT_FILE, report)
    with ThreadPoolExecutor(1) as writer:  # the two large files are written while the next is computed
        writes = [writer.submit(save_reconstruction, result, folder / RECONSTRUCTION_FILE)]
        clouds = [fused_cloud(run.keyframes, gpu_in_use(result.config)) for run in result.runs()]
        writes.append(writer.submit(_write_points, folder / "points.ply", clouds, result))
        write_png(folder / "overview.png", draw_overview(result, clouds[-1]))
        for write in writes:
            write.result()
    for name in dict.fromkeys(exports):
        write_export(name, result, folder)

    report["counts"]["points"] = sum(map(len, clouds))
    report["timings"]["saving"] = time.perf_counter() - started
    write_json(folder / REPORT_FILE, report)


def _write_points(path: Path, clouds: list[PointCloud], result: Result) -> None:
    """`clouds` are those of `result.runs()`: the saved maps that it extends, and its own."""
    segments = np.concatenate([run.keyframes.segments for run in result.runs()]).astype(np.uint16)
    points, colours, counts = (
        np.concatenate(parts) if len(parts) > 1 else parts[0]  # a single one is not copied
        for parts in zip(*((cloud.points, cloud.colours, cloud.counts) for cloud in clouds), strict=True)
    )
    write_ply(path, points, colours, segments=segments.repeat(counts) if len(set(segments)) > 1 else None)
