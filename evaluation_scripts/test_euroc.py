"""Score EuRoC: --datapath SEQUENCE_OR_FOLDER [--gt FILE] [--stereo]."""

import sys

from droid_slam.cli import main

if __name__ == "__main__":
    sys.exit(main(["eval", "--benchmark", "euroc", *sys.argv[1:]]))
