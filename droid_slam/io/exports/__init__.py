"""A result in the formats of other tools."""

from collections.abc import Iterable

from droid_slam.errors import InputError
from droid_slam.extras import require_extra

EXPORTS = ("colmap", "nerfstudio", "kitti", "euroc", "depth", "mesh")


def check_exports(names: Iterable[str]) -> None:
    """Refuse an unknown name or a missing extra, so that it is not found out after tracking."""
    for name in names:
        if name not in EXPORTS:
            raise InputError(f"There is no export named {name!r}; choose from {', '.join(EXPORTS)}.")
        if name == "mesh":
            require_extra("open3d", "The mesh export")
