"""Score TartanAir's test set: --datapath FOLDER --gt_path FOLDER [--stereo] [--scene NAME]."""

import sys

from droid_slam.cli import main

if __name__ == "__main__":
    sys.exit(main(["eval", "--benchmark", "tartanair", *sys.argv[1:]]))
