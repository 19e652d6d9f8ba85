"""Show a saved reconstruction: `python view_reconstruction.py FILE` is `droid-slam view FILE`."""

import sys

from droid_slam.cli import main

if __name__ == "__main__":
    sys.exit(main(["view", *sys.argv[1:]]))
