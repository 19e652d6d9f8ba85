"""Heavy libraries that are installed as extras and imported on first use."""

import importlib
import importlib.util
from types import ModuleType

from droid_slam.errors import DroidSlamError

_EXTRA_OF = {"open3d": "viz", "ray": "ray"}


def require_extra(module: str, purpose: str) -> None:
    """Fail if `module` is not installed, without the cost of importing it."""
    if importlib.util.find_spec(module) is None:
        raise DroidSlamError(
            f"{purpose} needs {module}: run `pip install '.[{_EXTRA_OF[module]}]'` in droid-slam's folder."
        )


def import_extra(module: str, purpose: str) -> ModuleType:
    require_extra(module, purpose)
    try:
        return importlib.import_module(module)
    except (ImportError, OSError) as error:  # usually a missing system library
        raise DroidSlamError(
            f"{purpose} needs {module}, which is installed but fails to load: {error}."
        ) from error
