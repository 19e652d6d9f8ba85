"""setup.py, as far as it goes without compiling anything."""

import os
import runpy
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]

pytest.importorskip("setuptools")


@pytest.fixture(scope="module")
def setup():
    return runpy.run_path(str(ROOT / "setup.py"))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("", []),
        ("8.6", ["86-real"]),
        ("7.5 9.0a;12.0+PTX", ["75-real", "90a-real", "120"]),
        ("Ampere", ["80-real", "86"]),
    ],
)
def test_architectures_are_read_as_pytorch_reads_them(setup, text, expected):
    assert setup["requested_architectures"](text) == expected


def test_an_unknown_architecture_is_named(setup):
    with pytest.raises(setup["BuildError"], match="'sm86'"):
        setup["requested_architectures"]("8.0 sm86")


@pytest.mark.parametrize(
    ("options", "variables", "goes_on"),
    [([], {}, True), ([], {"DROID_SLAM_STRICT": "1"}, False), (["--inplace"], {}, False)],
)
def test_with_no_compiler_only_an_ordinary_install_goes_on(tmp_path, options, variables, goes_on):
    for name in ("setup.py", "CMakeLists.txt"):
        shutil.copy(ROOT / name, tmp_path)
    environment = {name: value for name, value in os.environ.items() if not name.startswith("DROID_SLAM")}
    environment |= variables | {"CXX": str(tmp_path / "absent")}
    command = [sys.executable, "setup.py", "build_ext", *options]
    result = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert (result.returncode == 0) == goes_on
    assert "the native kernels did not build" in result.stdout + result.stderr
    assert not list(tmp_path.rglob("_native*"))
