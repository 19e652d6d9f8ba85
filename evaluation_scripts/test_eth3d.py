"""Score ETH3D SLAM: --datapath SEQUENCE_OR_FOLDER [--depth]."""

import sys

from droid_slam.cli import main

if __name__ == "__main__":
    sys.exit(main(["eval", "--benchmark", "eth3d", *sys.argv[1:]]))
