"""Losses on correspondences and confidences, and the truth that they compare against."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from droid_slam.geometry.projection import CELL, MIN_VALID_Z, edge_poses, project, transform
from droid_slam.training.clips import Clips

HALF_CONFIDENCE_ERROR = 0.5 / CELL
"""The mean error, in cells, that a confidence of 0.5 stands for. Confidence is 1 / (1 + (error / this)^2)."""

_HIDDEN_ERROR = 1.5  # cells: what a hidden point's confidence is taught to expect, however good the guess
_MAX_ERROR = 4.0  # cells
_HIDDEN_WEIGHT = 0.2
_LIKELIHOOD_WEIGHT = 0.3
_OCCLUDER_DISPARITY_RATIO = 1.08
_CORRELATION_SHARPNESS = 3.0


class TrueMatches(NamedTuple):
    coords: Tensor  # (B * E, H/8, W/8, 2), cells
    visible: Tensor  # (B * E, H/8, W/8): inside the target image and behind nothing
    known: Tensor  # (B * E, H/8, W/8): `coords` means something


def true_matches(clips: Clips, ii: Tensor, jj: Tensor) -> TrueMatches:
    source_disps = clips.cell_disps[:, ii]
    points = transform(edge_poses(clips.poses, ii, jj), source_disps, clips.cell_intrinsics)
    coords = project(points, clips.cell_intrinsics)
    height, width = clips.disps.shape[-2:]
    x, y = (CELL * coords).round().long().unbind(-1)
    inside = (x >= 0) & (x < width) & (y >= 0) & (y < height)
    pixels = (y * width + x) * inside
    seen_disps = clips.disps[:, jj].flatten(2).gather(2, pixels.flatten(2)).view_as(pixels)
    in_front = points[..., 2] > MIN_VALID_Z
    unoccluded = seen_disps * points[..., 2] < _OCCLUDER_DISPARITY_RATIO * source_disps
    visible = inside & in_front & unoccluded
    return TrueMatches(coords.flatten(0, 1), visible.flatten(0, 1), in_front.flatten(0, 1))


def matching_loss(targets: Tensor, confidence: Tensor, truth: TrueMatches) -> Tensor:
    """A robust error of (B * E, H, W, 2) targets, plus its Laplace likelihood under the confidence."""
    visible = truth.visible[..., None]
    errors = (targets - truth.coords).abs()
    weights = torch.where(truth.visible, 1.0, _HIDDEN_WEIGHT * truth.known)[..., None]
    log_scale = math.log(HALF_CONFIDENCE_ERROR) - torch.logit(confidence, eps=1e-6) / 2
    expected = torch.where(visible, errors.clamp(max=_MAX_ERROR), _HIDDEN_ERROR)
    surprise = expected * torch.exp(-log_scale) + log_scale
    return (weights * torch.log1p(errors) + _LIKELIHOOD_WEIGHT * surprise).mean()


def _tent_weights(positions: Tensor, length: int) -> Tensor:
    """(..., length) weights that sample a row of values linearly at (...) positions."""
    return (1 - (positions[..., None] - torch.arange(length, device=positions.device)).abs()).clamp(min=0)


def correlation_loss(volume: Tensor, truth: TrueMatches) -> Tensor:
    """Cross-entropy of a (B * E, H, W, H, W) volume at the true matches. It gets the features started."""
    height, width = volume.shape[-2:]
    across, down = _tent_weights(truth.coords[..., 0], width), _tent_weights(truth.coords[..., 1], height)
    labels = (down * truth.visible[..., None])[..., None] * across[..., None, :]
    log_chances = (_CORRELATION_SHARPNESS * volume).flatten(-2).log_softmax(-1)
    return -torch.dot(log_chances.flatten(), labels.flatten()) / truth.visible.numel()


@torch.no_grad()
def matching_metrics(targets: Tensor, confidence: Tensor, truth: TrueMatches) -> dict[str, Tensor]:
    """Errors in pixels: over the visible cells, and over all cells weighted by confidence."""
    errors = CELL * (targets - truth.coords)
    lengths = errors.norm(dim=-1)[truth.visible]
    return {
        "median_px": lengths.median(),
        "within_1px": (lengths < 1).float().mean(),
        "within_3px": (lengths < 3).float().mean(),
        "weighted_px": (confidence * errors.abs().clamp(max=CELL * _MAX_ERROR)).sum() / confidence.sum(),
    }
