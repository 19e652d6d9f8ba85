"""What saving a result costs, beside writing its bare arrays to the same disk.

    python benchmarks/outputs.py [KEYFRAMES ...]

Times are this process's CPU seconds. Memory is the peak beyond the result itself, and needs Linux.
"""

import re
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from droid_slam import Config, Keyframes, Result, rendering, save_result

VIEWS = 41  # the last repeats the first


def circling(loop: rendering.RenderedSequence, count: int) -> Result:
    """`count` keyframes that go round and round the rendered loop."""
    rows = np.arange(count)
    views, (height, width) = rows % (VIEWS - 1), loop.depths.shape[1:]
    shared = {
        "timestamps": rows / 10,
        "poses": loop.poses[views],
        "segments": 0 * rows,
        "intrinsics": loop.intrinsics,
    }
    keyframes = Keyframes(
        **shared,
        frames=rows,
        images=loop.images[views],
        disparities=(1 / loop.depths)[views],
        confidence=np.ones((count, height // 8, width // 8), np.float32),
    )
    return Result(**shared, tracked=rows >= 0, keyframes=keyframes, metric=True, config=Config())


def megabytes(field: str) -> float:
    return int(re.findall(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[0]) / 1024


def main() -> None:
    loop = rendering.loop(VIEWS)
    print(
        "| keyframes | save_result, s | bare arrays, s | ratio | result, MB | more memory, MB | files, MB |"
    )
    print("|---" * 7 + "|")
    for count in map(int, sys.argv[1:] or (100, 2000)):
        result = circling(loop, count)
        arrays = result.keyframes.images, result.keyframes.disparities
        with tempfile.TemporaryDirectory() as folder:
            Path("/proc/self/clear_refs").write_text("5")  # resets the peak
            before, started = megabytes("VmRSS"), time.process_time()
            save_result(result, folder)
            seconds, memory = time.process_time() - started, megabytes("VmHWM") - before
            files = sum(path.stat().st_size for path in Path(folder).iterdir()) / 2**20
        with tempfile.TemporaryFile() as file:
            started = time.process_time()
            np.savez(file, *arrays)
            bare = time.process_time() - started
        size = sum(array.nbytes for array in arrays) / 2**20
        times = f"{seconds:.2f} | {bare:.2f} | {seconds / bare:.1f}"
        print(f"| {count} | {times} | {size:.0f} | {memory:.0f} | {files:.0f} |")


if __name__ == "__main__":
    main()
