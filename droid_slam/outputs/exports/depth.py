"""Each keyframe's image and trusted depth, and the cameras that they belong to."""

from pathlib import Path

import numpy as np

from droid_slam.devices import gpu_in_use
from droid_slam.mapping.filtering import trusted_depths
from droid_slam.outputs.exports.common import keyframe_stems, write_images
from droid_slam.result import Result
from droid_slam.storage.atomic import atomic_write
from droid_slam.storage.writing import write_json


def write(result: Result, folder: Path) -> Path:
    keyframes, folder = result.keyframes, folder / "depth"
    write_images(keyframes, folder)
    stems = keyframe_stems(keyframes)
    for stem, depth in zip(stems, trusted_depths(keyframes, gpu_in_use(result.config)), strict=True):
        with atomic_write(folder / f"{stem}.npy") as temporary:
            np.save(temporary, depth)
    views = [
        {
            "depth": f"{stems[index]}.npy",
            "image": f"{stems[index]}.png",
            "frame": frame,
            "timestamp": keyframes.timestamps[index],
            "segment": keyframes.segments[index],
            "pose": keyframes.poses[index],
        }
        for index, frame in enumerate(keyframes.frames)
    ]
    height, width = keyframes.disparities.shape[1:]
    cameras = {"intrinsics": keyframes.intrinsics, "width": width, "height": height, "metric": result.metric}
    write_json(folder / "cameras.json", cameras | {"keyframes": views})
    return folder
