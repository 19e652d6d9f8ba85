"""The paths that a GPU takes, and the benchmark that counts their traffic, on a stand-in device."""

import numpy as np
import pytest
import torch
from device_traffic import count
from stand_in_gpu import GPU, stand_in_gpu
from tracking import ate, clip, sideways

from droid_slam import Camera, Config, Tracker, kernels
from droid_slam.cli import main
from droid_slam.devices import gpu_in_use
from droid_slam.evaluation import device_trial
from droid_slam.mapping.fusion import fused_cloud


@pytest.fixture
def meter():
    with stand_in_gpu() as meter:
        yield meter


@pytest.mark.parametrize(
    ("act", "operations", "waits", "uploads"),
    [
        (lambda x: x[0].view(1, 3).T.to(GPU), 0, 0, 0),
        (lambda x: (x + 1).relu_(), 2, 0, 0),
        (lambda x: x.T.reshape(-1), 1, 0, 0),
        (lambda x: float(x.sum()), 2, 1, 0),
        (lambda x: x.tolist(), 1, 1, 0),
        (lambda x: x.nonzero(), 1, 1, 0),
        (lambda x: x[x > 0], 3, 1, 0),
        (lambda x: x[[0, 1]], 2, 0, 1),
        (lambda x: x.new_tensor([1, 2]), 1, 0, 1),
        (lambda x: x.copy_(torch.ones(4, 3)), 1, 0, 1),
        (lambda x: torch.ones(4, 3).copy_(x), 1, 1, 0),
        (lambda x: torch.ones(3) + 1, 0, 0, 0),
    ],
)
def test_the_meter_counts(meter, act, operations, waits, uploads):
    x = torch.ones(4, 3, device=GPU)
    meter.take()
    act(x)
    assert meter.take() == (operations, waits, uploads)


def test_a_native_call_counts_and_devices_do_not_mix(meter):
    ends = torch.zeros(1, dtype=torch.int64, device=GPU)
    scene = [torch.ones(shape, device=GPU) for shape in ((1, 7), (1, 4, 4), (4,))]
    meter.take()
    assert kernels.reproject(*scene, ends, ends)[0].device == GPU
    assert meter.take() == (1, 0, 0)
    with pytest.raises(RuntimeError, match="same device"):
        kernels.reproject(*scene, ends.cpu(), ends)
    with pytest.raises(RuntimeError, match="same device"):
        scene[2] + torch.ones(4)


def test_the_default_system_asks_little_of_a_gpu(meter):
    sequence = clip(sideways(24), size=(96, 128))
    config = Config(device="cuda", warmup=3, filter_thresh=0.6, keyframe_thresh=0.1)
    counts = count(meter, Camera(*sequence.intrinsics), sequence.images, config)
    assert counts.ordinary and counts.keyframes and counts.finish.operations
    assert (np.mean(counts.ordinary, 0) <= (100, 2, 3)).all()
    assert (np.mean(counts.keyframes, 0) <= (600, 8, 10)).all() and np.max(counts.keyframes, 0).all()
    assert ate(counts.poses, sequence.poses) < 0.01


def test_the_papers_system_in_half_precision_agrees_with_the_cpu(meter):
    sequence = clip(sideways(5, length=0.8), size=(96, 128))
    camera, settings = (
        Camera(*sequence.intrinsics),
        {"schedule": "original", "image_size": (96, 128), "filter_thresh": 0.5},
    )
    on_gpu, on_cpu = (
        count(meter, camera, sequence.images, Config(device=name, **settings)) for name in ("cuda", "cpu")
    )
    assert on_gpu.finish.waits and not any(on_cpu.finish)
    assert 0 < ate(on_gpu.poses, on_cpu.poses) < 0.01 * np.ptp(on_cpu.poses[:, 0])


def test_depth_is_filtered_on_the_gpu_that_tracked(meter):
    sequence = clip(sideways(8, length=0.7), size=(96, 128))
    tracker = Tracker(Camera(*sequence.intrinsics), Config(device="cpu"))
    for row, image in enumerate(sequence.images):
        tracker.add(row, image, depth=sequence.depths[row])
    result = tracker.finish()
    assert [gpu_in_use(Config(device=name)) for name in ("cpu", "auto", "cuda:7")] == [None, GPU, None]
    cloud = fused_cloud(result.keyframes, GPU)
    assert meter.take().waits == 1 and len(cloud.points)
    np.testing.assert_array_equal(cloud.points, fused_cloud(result.keyframes).points)


def test_the_doctor_tracks_on_each_device_and_names_one_that_fails(meter, monkeypatch, capsys):
    placements = [*device_trial._placements(), ("cuda:7", Config(device="cuda:7"))]
    monkeypatch.setattr(device_trial, "_placements", lambda: placements)
    monkeypatch.setattr(device_trial, "loop", lambda frames, size: clip(sideways(frames, 0.7), size=size))
    for name, value in (("FRAMES", 8), ("SIZE", (96, 128)), ("_WARM_UP_FRAMES", 1)):
        monkeypatch.setattr(device_trial, name, value)
    assert main(["doctor", "--benchmark"]) == 1
    report = capsys.readouterr().out
    rows = [
        [cell.strip() for cell in line.split("|")[1:-1]] for line in report.splitlines() if " of 8 " in line
    ]
    assert [row[0] for row in rows] == ["cpu", "cuda:0", "cuda:0, frontend too"]
    assert all(float(row[1]) > 0 and float(row[3]) < 20 and float(row[4]) < 5 for row in rows)
    assert float(rows[0][4]) == 0 and "cuda:7 FAILED" in report
