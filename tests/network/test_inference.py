import pytest
import torch

from droid_slam.errors import InputError
from droid_slam.network.checkpoint import load_network, serialise_network
from droid_slam.network.dba import dba_step
from droid_slam.network.inference import TrackingNetwork
from droid_slam.network.weights import find_weights


@torch.no_grad()
@pytest.mark.parametrize("bundled", [False, True])
def test_the_tracking_network_computes_the_same(published_format_weights, bundled):
    network = load_network(find_weights(None) if bundled else published_format_weights)
    tracking, generator = TrackingNetwork(network, torch.device("cpu")), torch.Generator().manual_seed(0)
    images = torch.randint(256, (3, 40, 56, 3), generator=generator, dtype=torch.uint8)
    correlation, motion = (torch.randn(3, 5, 7, channels, generator=generator) for channels in (196, 4))

    planes = images.permute(0, 3, 1, 2).float()
    update = network.update(*network.context(planes), correlation, motion.permute(0, 3, 1, 2))
    damping = network.update.agg.damping(network.update.agg(update.hidden, torch.tensor([0, 0, 1]), 2))
    hidden, outputs = tracking.update(*tracking.context(images), correlation, motion)
    torch.testing.assert_close(
        (tracking.features(images), hidden.permute(0, 3, 1, 2), outputs[..., :2], outputs[..., 2:].sigmoid()),
        (network.features(planes), *update),
        atol=1e-4,
        rtol=1e-4,
    )
    torch.testing.assert_close(tracking.damping(tracking.pool(hidden, [2, 1])), damping, atol=1e-6, rtol=0)


def test_two_channel_heads_and_safetensors_load_alike(published_format_weights, tmp_path):
    network = load_network(published_format_weights)
    torch.save({f"module.{key}": value for key, value in network.state_dict().items()}, tmp_path / "two.pth")
    (tmp_path / "ours.safetensors").write_bytes(serialise_network(network))
    for name in ("two.pth", "ours.safetensors"):
        torch.testing.assert_close(load_network(tmp_path / name).state_dict(), network.state_dict())


def test_a_wrong_or_cut_file_is_one_sentence(published_format_weights, tmp_path):
    (tmp_path / "cut.pth").write_bytes(published_format_weights.read_bytes()[:100_000])
    torch.save({"layer.weight": torch.ones(3)}, tmp_path / "other.pth")
    for name, complaint in (("cut.pth", "cut short"), ("other.pth", "layers"), ("none.pth", "exist")):
        with pytest.raises(InputError, match=complaint):
            load_network(tmp_path / name)


def test_a_failed_factorisation_leaves_the_poses(reference):
    poses, disps, intrinsics, ii, jj = (
        reference[name] for name in ("poses", "disps", "intrinsics", "ii", "jj")
    )
    targets = (reference["coords"] + 1)[None].requires_grad_()
    negative = -1e3 * reference["confidence"][None]
    moved, _ = dba_step(
        poses[None], disps[None], intrinsics[None], ii, jj, targets, negative, reference["damping"][None]
    )
    torch.testing.assert_close(moved[0], poses)
    assert not torch.autograd.grad(moved.sum(), targets)[0].any()
