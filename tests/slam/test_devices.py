"""Placement, as far as it can be checked with no GPU."""

import pytest
import torch
from tracking import ate, circling, clip, feed

from droid_slam import Camera, Config, StereoRig, Tracker
from droid_slam.geometry.projection import pixel_grid
from droid_slam.kernels.refine import align_patches
from droid_slam.kernels.shutter import add_skew
from droid_slam.network.checkpoint import load_network
from droid_slam.network.weights import find_weights
from droid_slam.slam.graph.edge import Edge
from droid_slam.slam.graph.frame import Frame
from droid_slam.slam.matching.learned import LearnedMatcher

GPUS = [
    pytest.param("cuda", marks=pytest.mark.skipif(not torch.cuda.is_available(), reason="no CUDA device")),
    pytest.param(
        "mps", marks=pytest.mark.skipif(not torch.backends.mps.is_available(), reason="no Apple GPU")
    ),
]


@pytest.mark.parametrize("device", ["cpu", *GPUS])
@pytest.mark.parametrize("mode", ["mono", "stereo", "rgbd"])
def test_no_tensor_is_left_to_the_default_device(mode, device):
    """With meta as the default, a tensor made without naming its device cannot be used."""
    sequence = clip(circling(15, turn=140), baseline=0.1 if mode == "stereo" else None, size=(96, 128))
    camera = Camera(*sequence.intrinsics)
    settings = Config(device=device, solve_focal=mode == "mono", asynchronous=mode == "rgbd")
    tracker = Tracker(StereoRig.rectified(camera, 0.1) if mode == "stereo" else camera, settings)
    with torch.device("meta"):
        feed(tracker, sequence, depth_scale=1 if mode == "rgbd" else None)
        result = tracker.finish()
    assert ate(result.poses, sequence.poses) < 0.03


def test_the_matcher_runs_on_meta_tensors():
    meta = torch.device("meta")
    pictures = clip(circling(2, turn=5), size=(64, 80)).images
    a, b = (Frame.of(row, row, picture, 1, None, meta) for row, picture in enumerate(pictures))
    matcher, edges = (
        LearnedMatcher(load_network(find_weights(None)), meta),
        [Edge(0, 1, a, b), Edge(1, 0, b, a)],
    )
    with torch.no_grad():
        matches = matcher.match(edges, pixel_grid(8, 10, meta).repeat(2, 1, 1, 1), for_depth=True)
        upsampled = matcher.upsample(a, matches.damping[0])
    assert {tensor.device for tensor in (*matches, upsampled)} == {meta}
    assert upsampled.shape == (64, 80)


def test_refinement_and_the_shutter_run_on_meta_tensors(monkeypatch):
    monkeypatch.setattr("torch.fx.experimental._config.meta_nonzero_assume_all_nonzero", True)
    with torch.no_grad():
        field, ends = (
            torch.zeros(2, 8, 10, 2, device="meta"),
            torch.zeros(2, dtype=torch.int64, device="meta"),
        )
        images = torch.zeros(1, 64, 80, dtype=torch.uint8, device="meta")
        found = align_patches(images, ends, ends, field, field, field[..., 0] > 0, 3.0, 1)
        skewed = add_skew(field, field.new_zeros(2, 2, 6), field.new_ones(4), (0, 0.03))
    assert {tensor.device.type for tensor in (*found, skewed)} == {"meta"}
