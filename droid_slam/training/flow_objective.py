"""Training on flow alone, without the DBA layer: the cheap way to get a network matching."""

from typing import NamedTuple

import torch
from numpy.random import Generator
from torch import Tensor

from droid_slam.geometry.projection import pixel_grid, reproject
from droid_slam.kernels.correlation import lookup_volumes
from droid_slam.network.model import DroidNet
from droid_slam.network.update import motion_input
from droid_slam.training.clips import Clips
from droid_slam.training.guesses import guess_geometry
from droid_slam.training.matching import (
    TrueMatches,
    correlation_loss,
    matching_loss,
    matching_metrics,
    true_matches,
)

# Only the middle frames are sources, which spares the context encoder the others.
SHOT_EDGES = ((1, 1, 1, 2, 2, 2), (0, 2, 3, 0, 1, 3))
_FIRST_GUESS_CELLS = (0.1, 6.0)
_ADJUSTED_GUESS_CELLS = (0.05, 1.0)
_ZERO_FLOW_CHANCE = 0.25
_ADJUSTMENT_CHANCE = 0.25
_UNRELATED_CHANCE = 0.06
_UPDATE_DECAY = 0.8


class Matching(NamedTuple):
    truth: TrueMatches
    volume: Tensor  # (B * E, H/8, W/8, H/8, W/8), the finest correlations
    targets: list[Tensor]  # (B * E, H/8, W/8, 2) in cells, after each update
    confidences: list[Tensor]  # likewise


def match_shots(network: DroidNet, clips: Clips, rng: Generator, updates: int) -> Matching:
    """Match clips of four frames, starting from wrong guesses."""
    images = clips.images
    batch, device = len(images), images.device
    ii, jj = torch.tensor(SHOT_EDGES, device=device)
    truth = true_matches(clips, ii, jj)
    if rng.random() < _UNRELATED_CHANCE:
        # Upside down, the first frame has the look of the scene and none of its matches.
        images = torch.cat([images[:, :1].flip(-1, -2), images[:, 1:]], 1)
        related = (jj != 0).repeat(batch)[:, None, None]
        truth = truth._replace(visible=truth.visible & related, known=truth.known & related)

    def sometimes(chance: float, these: Tensor, otherwise: Tensor) -> Tensor:
        chosen = torch.from_numpy(rng.random((len(otherwise), 1, 1, 1)) < chance).to(device)
        return torch.where(chosen, these, otherwise)

    def guess(cells: tuple[float, float]) -> Tensor:
        return reproject(*guess_geometry(rng, clips, *cells), clips.cell_intrinsics, ii, jj)[0].flatten(0, 1)

    volumes, hidden, context = network.encode_edges(images, ii, jj)
    matching = Matching(truth, volumes[0], [], [])
    grid = pixel_grid(hidden.shape[2], hidden.shape[3], device)
    targets = coords = sometimes(_ZERO_FLOW_CHANCE, grid, guess(_FIRST_GUESS_CELLS))
    for update in range(updates):
        targets = targets.detach()
        if update:
            # A fresh, better guess stands in for a bundle adjustment between two updates.
            coords = sometimes(_ADJUSTMENT_CHANCE, guess(_ADJUSTED_GUESS_CELLS), targets)
        correlation = lookup_volumes(volumes, coords)
        hidden, revision, confidence = network.update(
            hidden, context, correlation, motion_input(coords, targets)
        )
        targets = coords + revision
        matching.targets.append(targets)
        matching.confidences.append(confidence)
    return matching


def flow_objective(
    network: DroidNet, clips: Clips, rng: Generator, updates: int, correlation_weight: float
) -> tuple[Tensor, dict[str, Tensor]]:
    """The loss and metrics of `match_shots`."""
    truth, volume, targets, confidences = match_shots(network, clips, rng, updates)
    loss = (
        correlation_weight * correlation_loss(volume, truth) if correlation_weight else volume.new_zeros(())
    )
    shares = _UPDATE_DECAY ** torch.arange(updates - 1, -1, -1)
    for share, target, confidence in zip(shares / shares.sum(), targets, confidences, strict=True):
        loss = loss + share * matching_loss(target, confidence, truth)
    return loss, matching_metrics(targets[-1], confidences[-1], truth)
