"""Runs selections of the kernel tests in forked processes, so that PyTorch is imported once for all."""

import json
import os
import sys
from pathlib import Path

import pytest

import droid_slam.kernels  # noqa: F401

HERE = Path(__file__).parent
FILES = [
    str(HERE / f"test_{name}.py")
    for name in ("projection", "correlation", "bundle", "refine", "shutter", "layers", "edges")
]
EMULATED_FILES = [*FILES, str(HERE / "emulation" / "traffic.py")]


def run_child(log, environment, selection):
    with log.open("w") as output:
        for stream in (sys.stdout, sys.stderr):
            os.dup2(output.fileno(), stream.fileno())
    os.environ.update(environment, PYTEST_DISABLE_PLUGIN_AUTOLOAD="1")
    files = EMULATED_FILES if "DROID_SLAM_TEST_EMULATED_CUDA" in environment else FILES
    code = pytest.main(["-xqs", "-p", "no:cacheprovider", "-k", selection, *files])
    sys.stdout.flush()
    os._exit(code)


if __name__ == "__main__":
    folder, codes = Path(sys.argv[1]), {}
    for name, (environment, selection) in json.loads(sys.argv[2]).items():
        if (child := os.fork()) == 0:
            run_child(folder / f"{name}.log", environment, selection)
        codes[name] = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    (folder / "codes.json").write_text(json.dumps(codes))
