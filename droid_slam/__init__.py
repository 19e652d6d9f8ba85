"""DROID-SLAM: camera trajectories and dense maps from monocular, stereo or RGB-D video.

The public API is the names in `__all__`, here and in `compat`, `geometry`, `network`, `rendering` and
`training`. Everything else is internal.
"""

from typing import TYPE_CHECKING

from droid_slam.config import Config
from droid_slam.errors import DroidSlamError, InputError
from droid_slam.lazy import lazy_exports

if TYPE_CHECKING:
    from droid_slam.compat import Droid
    from droid_slam.geometry.camera import Camera, StereoRig
    from droid_slam.geometry.imu import Imu
    from droid_slam.outputs.results import load_result, save_result
    from droid_slam.result import Doubt, Keyframes, Result
    from droid_slam.slam.graph.edge import Edge, Matcher, Matches
    from droid_slam.slam.graph.frame import Frame
    from droid_slam.tracker import Tracker

__all__ = [
    "Camera",
    "Config",
    "Doubt",
    "Droid",
    "DroidSlamError",
    "Edge",
    "Frame",
    "Imu",
    "InputError",
    "Keyframes",
    "Matcher",
    "Matches",
    "Result",
    "StereoRig",
    "Tracker",
    "load_result",
    "save_result",
]

# `--help` and a mistyped path should not wait for PyTorch, and the command sets NumPy's threads up first.
__getattr__, __dir__ = lazy_exports(
    __name__,
    {
        "compat": ["Droid"],
        "geometry.camera": ["Camera", "StereoRig"],
        "geometry.imu": ["Imu"],
        "outputs.results": ["load_result", "save_result"],
        "result": ["Doubt", "Keyframes", "Result"],
        "slam.graph.edge": ["Edge", "Matcher", "Matches"],
        "slam.graph.frame": ["Frame"],
        "tracker": ["Tracker"],
    },
)
