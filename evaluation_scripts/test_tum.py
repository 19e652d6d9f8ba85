"""Score TUM RGB-D: --datapath SEQUENCE_OR_FOLDER."""

import sys

from droid_slam.cli import main

if __name__ == "__main__":
    sys.exit(main(["eval", "--benchmark", "tum", *sys.argv[1:]]))
