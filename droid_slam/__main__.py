"""`python -m droid_slam` is the `droid-slam` command."""

import sys

from droid_slam.cli import main

if __name__ == "__main__":
    sys.exit(main())
