"""Geometric verification: how much of what the saved map shows is in a frame that was aligned to it."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from droid_slam.kernels.matches import at_cells
from droid_slam.kernels.refine import align_patches
from droid_slam.slam.graph.adjustment import reproject
from droid_slam.slam.graph.edge import endpoints, stacked
from droid_slam.slam.graph.frame_graph import FrameGraph

_DENSITY, _SIGMA = 4, 3.0
_FOUND_SIMILARITY, _FOUND_DISTANCE = 0.8, 0.35  # cells
_BLOCKS = 5  # along each side
_BLOCK_TRIED, _BLOCK_FOUND = 0.1, 0.25  # of a block's cells; of those


class Inliers(NamedTuple):
    agreement: float  # the share of the saved patches in view that lie where they belong
    support: float  # the most that one saved keyframe has of those, over all cells
    spread: float  # the share of the image's textured blocks that have some; a poster has them in one place
    outliers: float  # like `support`, for the patches that are not there


def verify(graph: FrameGraph, usable: Tensor) -> Inliers:
    """Along edges from views of the saved map to one frame, whose (H/8, W/8) `usable` cells count."""
    views, edges = graph.map, graph.edges
    field, in_front = reproject(views, edges)
    ii, jj = endpoints(edges, views.device)
    sources = views.trust[ii] * stacked([edge.source.usable for edge in edges], views.device)
    wanted = in_front & (sources * at_cells(usable.expand_as(sources), field) > 0)
    images = stacked([frame.greys[_DENSITY] for frame in views.frames], views.device)
    targets, _, similarity = align_patches(images, ii, jj, field, field, wanted, _SIGMA, 1)
    found = (similarity > _FOUND_SIMILARITY) & ((targets - field).norm(dim=-1) < _FOUND_DISTANCE)

    cells = torch.stack([found, ~similarity.isnan()]).float().cpu()
    block_found, block_tried = functional.adaptive_avg_pool2d(cells.sum(1), _BLOCKS)
    textured = block_tried >= _BLOCK_TRIED
    return Inliers(
        float(cells[0].sum() / cells[1].sum().clamp(min=1)),
        float(cells[0].mean((1, 2)).max()),
        float((textured & (block_found >= _BLOCK_FOUND * block_tried)).sum() / textured.sum().clamp(min=1)),
        float((cells[1] - cells[0]).mean((1, 2)).max()),
    )
