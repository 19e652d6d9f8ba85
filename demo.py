"""Track a folder of images with the original DROID-SLAM's flags; or, with no arguments, a rendered loop."""

import sys

from droid_slam.cli.demo import main

if __name__ == "__main__":
    sys.exit(main())
