"""Whether a window can be opened here."""

import os
import sys

from droid_slam.errors import DroidSlamError
from droid_slam.extras import require_extra


def require_viewer() -> None:
    always_has_display = sys.platform in ("darwin", "win32")
    if not (always_has_display or os.environ.get("DISPLAY") or os.environ.get("WAYLAND_DISPLAY")):
        raise DroidSlamError("The viewer needs a display, and there is none.")
    require_extra("open3d", "The viewer")
