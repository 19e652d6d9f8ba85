"""Score TartanAir's validation split: --datapath FOLDER [--stereo] [--id N]."""

import sys

from droid_slam.cli import main

if __name__ == "__main__":
    sys.exit(main(["eval", "--validation", *sys.argv[1:]]))
