import pytest
import torch

from droid_slam.errors import InputError
from droid_slam.network.checkpoint import load_network, serialise_network
from droid_slam.network.dba import dba_step
from droid_slam.network.inference import FusedUpdate


@torch.no_grad()
def test_the_fused_update_computes_the_same(published_format_weights):
    network, generator = load_network(published_format_weights), torch.Generator().manual_seed(0)
    shapes = (2, 128, 5, 7), (2, 128, 5, 7), (2, 5, 7, 196), (2, 4, 5, 7)
    hidden, context, *inputs = (torch.randn(shape, generator=generator) for shape in shapes)
    fused = FusedUpdate(network)
    expected = network.update(hidden, context, *inputs)
    torch.testing.assert_close(
        fused(hidden, fused.context_share(context), *inputs), expected, atol=5e-5, rtol=0
    )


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
