"""Times each native kernel against its PyTorch twin, on the same input in one run.

python benchmarks/kernels.py [--device cuda] [--threads N] [--cpu-time] [--only TEXT]
"""

import argparse
import functools
import statistics
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from droid_slam import kernels
from droid_slam.geometry import projection, se3
from droid_slam.kernels import native
from droid_slam.kernels.bundle import BUNDLE_ADJUST
from droid_slam.kernels.bundle_problem import BundleProblem
from droid_slam.kernels.correlation import LOOKUP, LOOKUP_VOLUMES
from droid_slam.kernels.dispatch import Kernel, absence
from droid_slam.kernels.layers import CONVOLVE, Convolution
from droid_slam.kernels.projection import DEPTH_FILTER, FRAME_DISTANCE, REPROJECT
from droid_slam.kernels.refine import ALIGN_PATCHES

HEIGHT, WIDTH = 30, 40
SECONDS_PER_SIDE = 1.0

Trial = Callable[[Callable[..., Any]], Any]
"""Runs one implementation of a kernel once."""


class Case(NamedTuple):
    name: str
    kernel: Kernel
    prepare: Callable[[], Trial]


def scene(frames: int, height: int = HEIGHT, width: int = WIDTH) -> tuple[Tensor, Tensor, Tensor]:
    intrinsics = torch.tensor([0.8 * width, 0.8 * width, width / 2, height / 2])
    return se3.exp(0.03 * torch.randn(frames, 6)), 0.8 + 0.4 * torch.rand(frames, height, width), intrinsics


def chain(frames: int, reach: int, lap: int = 0) -> tuple[Tensor, Tensor]:
    """Edges both ways between frames up to `reach` apart, and between those about a lap apart."""
    gaps = (torch.arange(frames)[:, None] - torch.arange(frames)).abs()
    joined = (gaps > 0) & (gaps <= reach)
    if lap:
        joined |= (gaps - lap).abs() <= 1
    ii, jj = joined.nonzero().T.contiguous()
    return ii, jj


def adjustment(frames: int, edges: Callable[[], tuple[Tensor, Tensor]], **settings: Any) -> Trial:
    """Two steps, and working out the graph's pattern."""
    (poses, disps, intrinsics), (ii, jj) = scene(frames), edges()
    coords, _ = kernels.reproject(poses, disps, intrinsics, ii, jj)
    motion_only = settings.pop("motion_only", False)
    free = torch.arange(frames) >= (frames - 1 if motion_only else 1)
    arguments = {
        "intrinsics": intrinsics,
        "targets": coords + 0.1 * torch.randn_like(coords),
        "information": torch.rand(*coords.shape[:3], 3) * torch.tensor([1e-3, 1e-3, 0]),
        "damping": torch.full_like(disps, 1e-3),
        "steps": 2,
        "baseline": 0.0,
        "pose_damping": (0.1, 1e-4),
        "prior_disps": None,
        "prior_weight": 0.0,
        "robust_scale": 0.0,
        "solve_focal": False,
    } | settings

    def trial(run: Callable[..., Any]) -> None:
        graph = kernels.BundleGraph(ii, jj, free, motion_only)
        if not run(BundleProblem(graph, poses.clone(), disps.clone(), **arguments)).solved:
            raise SystemExit("The adjustment failed, so its time would mean nothing.")

    return trial


def near_grid(edges: int, height: int, width: int) -> Tensor:
    """Each edge's cells, shifted together by a few cells and scattered by a tenth of one."""
    grid = projection.pixel_grid(height, width)
    return grid + 2 * torch.randn(edges, 1, 1, 2) + 0.1 * torch.randn(edges, height, width, 2)


def lookup(channels: int, dtype: torch.dtype) -> Trial:
    features = torch.randn(13, HEIGHT, WIDTH, channels).to(dtype)
    arguments = (features, kernels.feature_pyramid(features), *chain(13, 1), near_grid(24, HEIGHT, WIDTH))
    return lambda run: run(*arguments)


def volume_lookup() -> Trial:
    volumes = [volume.requires_grad_() for volume in kernels.volume_pyramid(*torch.randn(2, 24, 16, 20, 64))]
    coords, by_samples = near_grid(24, 16, 20), torch.randn(24, 16, 20, 196)
    return lambda run: torch.autograd.grad(run(volumes, coords), volumes, by_samples)


def over_edges(frames: int, reach: int, setting: float) -> Trial:
    arguments = (*scene(frames), *chain(frames, reach), setting)
    return lambda run: run(*arguments)


def depth_filter() -> Trial:
    frames = torch.arange(8)
    arguments = (*scene(8, 8 * HEIGHT, 8 * WIDTH), frames, (frames[:, None] + torch.arange(1, 7)) % 8, 0.02)
    return lambda run: run(*arguments)


def patches() -> Trial:
    blobs = torch.nn.functional.interpolate(
        torch.rand(1, 1, 2 * HEIGHT, 2 * WIDTH), scale_factor=4, mode="bilinear"
    )
    field = projection.pixel_grid(HEIGHT, WIDTH).repeat(8, 1, 1, 1)
    ends, wanted = torch.zeros(8, dtype=torch.int64), torch.ones(8, HEIGHT, WIDTH, dtype=torch.bool)
    arguments = (255 * blobs[0]).byte(), ends, ends, field, field + 0.1, wanted, 3.0, 1
    return lambda run: run(*arguments)


def convolution(inputs: int, outputs: int, scale: int) -> Trial:
    layer = Convolution(torch.randn(outputs, inputs, 3, 3), torch.randn(outputs), relu=True)
    maps = torch.randn(1, scale * HEIGHT, scale * WIDTH, inputs)
    return lambda run: run(layer, maps, None)


def cases() -> Iterator[Case]:
    def bundle(name: str, *arguments: Any, **settings: Any) -> Case:
        return Case(f"BA, {name}", BUNDLE_ADJUST, functools.partial(adjustment, *arguments, **settings))

    yield bundle("motion only, 2 edges", 3, lambda: (torch.arange(2), torch.full((2,), 2)), motion_only=True)
    yield bundle("20 keyframes, 108 edges", 20, lambda: chain(20, 3))
    yield bundle("the same, robust", 20, lambda: chain(20, 3), robust_scale=0.13)
    yield bundle("500 keyframes, 7,070 edges", 500, lambda: chain(500, 5, lap=150))
    yield Case("lookup, 24 edges, 128 channels", LOOKUP, lambda: lookup(128, torch.float32))
    yield Case("lookup, 24 edges, 64 channels, float16", LOOKUP, lambda: lookup(64, torch.float16))
    yield Case("volume lookup and gradient, 24 edges of 16x20", LOOKUP_VOLUMES, volume_lookup)
    yield Case("reprojection, 108 edges", REPROJECT, lambda: over_edges(20, 3, 0.0))
    yield Case("frame distance, 600 pairs", FRAME_DISTANCE, lambda: over_edges(25, 25, 0.3))
    yield Case("depth filter, 8 frames of 240x320, 6 neighbours", DEPTH_FILTER, depth_filter)
    yield Case("patch alignment, 8 edges", ALIGN_PATCHES, patches)
    yield Case("3x3 convolution, 16 to 16 channels, 120x160", CONVOLVE, lambda: convolution(16, 16, 4))
    yield Case("3x3 convolution, 64 to 96 channels", CONVOLVE, lambda: convolution(64, 96, 1))


def median_seconds(run: Callable[[], Any], clock: Callable[[], float], device: torch.device) -> float:
    """The first run warms up, and counts only if it alone uses up the time."""
    times: list[float] = []
    while sum(times) < SECONDS_PER_SIDE:
        start = clock()
        run()
        if device.type == "cuda":
            torch.cuda.synchronize(device)
        times.append(clock() - start)
    return statistics.median(times[1:] or times)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cpu", help="cpu or cuda[:N]")
    parser.add_argument("--threads", type=int, default=torch.get_num_threads())
    parser.add_argument("--cpu-time", action="store_true", help="for one thread on a busy machine")
    parser.add_argument("--only", default="", help="run the cases whose name holds this text")
    options = parser.parse_args()
    torch.set_num_threads(options.threads)
    device = torch.device(options.device)
    if device.type == "cuda" and not torch.cuda.is_available():
        raise SystemExit("PyTorch sees no CUDA device.")
    device = torch.empty(0, device=device).device  # with its index
    backend = native.backend_for(device)
    if backend is None:
        raise SystemExit(absence(device) or f"There are no native kernels for {device}.")
    clock = time.process_time if options.cpu_time else time.perf_counter

    print(kernels.diagnose(), "\n\n| case | native, ms | twin, ms | ratio |\n|---|--:|--:|--:|")
    for case in cases():
        if options.only not in case.name or not case.kernel.is_native_on(device):
            continue
        torch.manual_seed(0)
        with device:
            trial = case.prepare()
        fast, slow = (
            median_seconds(functools.partial(trial, run), clock, device)
            for run in (functools.partial(case.kernel.compiled, backend), case.kernel.twin)
        )
        print(f"| {case.name} | {1e3 * fast:.2f} | {1e3 * slow:.1f} | {slow / fast:.1f} |", flush=True)


if __name__ == "__main__":
    main()
