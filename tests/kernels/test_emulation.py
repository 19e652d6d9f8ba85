"""The CUDA sources, built for the host under AddressSanitizer, go through the other files' tests."""

import os
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

import pytest

EMULATION = Path(__file__).parent / "emulation"
SOURCES = Path(__file__).parents[2] / "src"
# Small batches, so that small graphs need several.
FLAGS = ["-std=c++17", "-Og", "-g1", "-fPIC", "-fsanitize=address", "-DDROID_BATCH_EDGES=5", f"-I{EMULATION}"]


class Mutation(NamedTuple):
    file: str
    before: str
    after: str
    rebuilt: str
    tests: str
    symptom: str


MUTATIONS = {
    "block barrier": Mutation(
        "reduce.cuh", "__syncthreads();", "", "projection.cu", "frame_distance_matches", "are not close"
    ),
    "warp barrier": Mutation(
        "correlation.cu", "__syncwarp();", "", "correlation.cu", "volume_lookup", "are not close"
    ),
    "bound": Mutation(
        "projection.cu",
        "cell < cells",
        "cell <= cells",
        "projection.cu",
        "reprojection",
        "heap-buffer-overflow",
    ),
}


def gcc(*arguments):
    result = subprocess.run(["g++", *arguments], capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    return result.stdout.strip()


def build(folder):
    """The library as it is, and one per mutation, which differs in one object."""
    units = {("intact", source.name): (SOURCES, source) for source in SOURCES.glob("cuda/*.cu")}
    units["intact", "scheduler"] = (SOURCES, EMULATION / "scheduler.cpp")
    for name, mutation in MUTATIONS.items():
        root = shutil.copytree(SOURCES, folder / name)
        file = root / "cuda" / mutation.file
        assert mutation.before in file.read_text()
        file.write_text(file.read_text().replace(mutation.before, mutation.after, 1))
        units[name, mutation.rebuilt] = (root, root / "cuda" / mutation.rebuilt)

    def compile_unit(key):
        (root, source), output = units[key], folder / f"{'-'.join(key)}.o"
        unchecked = ["-O2", "-fno-sanitize=address"] if source.parent == EMULATION else []
        gcc(*FLAGS, *unchecked, f"-I{root}", "-xc++", "-c", source, "-o", output)
        return output

    with ThreadPoolExecutor(os.cpu_count()) as pool:
        objects = dict(zip(units, pool.map(compile_unit, units), strict=True))
    libraries = {name: folder / f"{name}.so" for name in ("intact", *MUTATIONS)}
    for name, library in libraries.items():
        chosen = {objects.get((name, unit), objects["intact", unit]) for _, unit in objects}
        gcc("-shared", "-fsanitize=address", *sorted(chosen), "-o", library)
    return libraries


@pytest.fixture(scope="module")
def outcomes(tmp_path_factory, rerun):
    if sys.platform != "linux" or not shutil.which("g++"):
        pytest.skip("the emulation needs Linux and g++")
    selections = {"intact": "emulated"} | {name: m.tests for name, m in MUTATIONS.items()}
    runs = {
        name: ({"DROID_SLAM_TEST_EMULATED_CUDA": str(library)}, selections[name])
        for name, library in build(tmp_path_factory.mktemp("emulation")).items()
    }
    environment = {
        "LD_PRELOAD": " ".join(gcc(f"-print-file-name={name}") for name in ("libasan.so", "libstdc++.so")),
        "ASAN_OPTIONS": "detect_leaks=0:detect_stack_use_after_return=0:malloc_context_size=0:symbolize=0"
        ":alloc_dealloc_mismatch=0",
    }
    return rerun(runs, environment)


def test_the_cuda_kernels_match_their_twins(outcomes):
    code, log = outcomes["intact"]
    assert code == 0, log
    assert "skipped" not in log


@pytest.mark.parametrize("name", MUTATIONS)
def test_a_planted_fault_is_caught(outcomes, name):
    code, log = outcomes[name]
    assert code != 0 and MUTATIONS[name].symptom in log, log
