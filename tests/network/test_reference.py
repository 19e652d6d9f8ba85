"""The network computes what the original implementation computed."""

import pytest
import torch

from droid_slam.geometry.projection import reproject
from droid_slam.kernels.correlation import lookup_volumes, volume_pyramid
from droid_slam.network.checkpoint import load_network
from droid_slam.network.dba import dba_step
from droid_slam.network.update import motion_input, upsample

TOLERANCES = {
    "features": 1e-4,
    "hidden": 2e-5,
    "context": 2e-5,
    "coords": 1e-4,
    "corr": 3e-4,
    "hidden_next": 2e-5,
    "revision": 2e-5,
    "confidence": 2e-5,
    "damping": 5e-8,
    "upsampled": 2e-5,
    "ba_poses": 5e-6,
    "ba_disps": 2e-5,
    "unrolled_poses": 5e-6,
    "unrolled_disps_up": 2e-5,
}


@pytest.fixture(scope="module")
@torch.no_grad()
def computed(published_format_weights, reference):
    network = load_network(published_format_weights)
    poses, disps, intrinsics, ii, jj = (
        reference[name] for name in ("poses", "disps", "intrinsics", "ii", "jj")
    )
    images = reference["images_bgr"].flip(-1).permute(0, 3, 1, 2).float()
    features = network.features(images)
    hidden, context = network.context(images)
    coords = reproject(poses, disps, intrinsics, ii, jj)[0]
    correlation = lookup_volumes(volume_pyramid(features[ii], features[jj]), coords)
    update = network.update(hidden[ii], context[ii], correlation, motion_input(coords, coords))
    pooled = network.update.agg(update.hidden, ii, 4)
    damping = network.update.agg.damping(pooled)
    clip = poses[None], disps[None], intrinsics[None], ii, jj
    stepped = dba_step(*clip, (coords + update.revision)[None], update.confidence[None], damping[None])
    unrolled = network(images[None], *clip, updates=3)[-1]
    return {
        "features": features[0].permute(2, 0, 1)[::8],
        "hidden": hidden[0, ::8],
        "context": context[0, ::8],
        "coords": coords,
        "corr": correlation[0].permute(2, 0, 1)[:, ::3, ::3],
        "hidden_next": update.hidden[0, ::8],
        "revision": update.revision,
        "confidence": update.confidence,
        "damping": damping,
        "upsampled": upsample(disps, network.update.agg.upmask(pooled))[0, ::3, ::3],
        "ba_poses": stepped[0][0],
        "ba_disps": stepped[1][0],
        "unrolled_poses": unrolled.poses[0],
        "unrolled_disps_up": unrolled.upsampled[0, :, ::5, ::5],
    }


@pytest.mark.parametrize("name", TOLERANCES)
def test_array_matches(name, computed, reference):
    torch.testing.assert_close(computed[name], reference[name], atol=TOLERANCES[name], rtol=0)


def test_parameter_count(published_format_weights):
    network = load_network(published_format_weights)
    assert network.config.is_published_size
    assert sum(parameter.numel() for parameter in network.parameters()) == 4_002_565
