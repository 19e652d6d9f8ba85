"""The differentiable dense bundle adjustment layer that training runs through."""

import torch
from torch import Tensor

from droid_slam.geometry import se3
from droid_slam.geometry.projection import MIN_VALID_Z, linearise

FIXED_POSES = 2
"""Two known poses leave neither the world's place nor its scale free."""
CONFIDENCE_TO_INFORMATION = 0.001
MIN_DEPTH_DAMPING = 1e-7
POSE_DAMPING = (0.1, 1e-4)
"""Added to the pose diagonal: a constant, and a share of the diagonal itself."""
_MAX_DISPARITY = 10.0


def _solve_or_zero(matrix: Tensor, vector: Tensor) -> Tensor:
    """Cholesky solve in float64. A system that fails gives zero, and no gradient."""
    matrix64, vector64 = matrix.double(), vector.double()
    with torch.no_grad():
        factor, status = torch.linalg.cholesky_ex(matrix64)
        usable = ((status == 0) & factor.isfinite().flatten(1).all(1))[:, None, None]
    eye = torch.eye(matrix.shape[-1], device=matrix.device, dtype=torch.float64)
    factor = torch.linalg.cholesky_ex(torch.where(usable, matrix64, eye)).L
    return torch.cholesky_solve(torch.where(usable, vector64, 0.0), factor).to(matrix.dtype)


def dba_step(
    poses: Tensor,
    disps: Tensor,
    intrinsics: Tensor,
    ii: Tensor,
    jj: Tensor,
    targets: Tensor,
    confidence: Tensor,
    damping: Tensor,
    fixed: int = FIXED_POSES,
) -> tuple[Tensor, Tensor]:
    """One Gauss-Newton step on a batch of clips that share a graph; returns new poses and disparities.

    poses: (B, N, 7) world-to-camera, of which the first `fixed` stay. disps: (B, N, H, W).
    intrinsics: (B, 4) in cells. targets, confidence: (B, E, H, W, 2), the former in cells.
    damping: (B, K, H, W) for the K source frames in rising order.
    """
    batch, frames = poses.shape[:2]
    sources, slots = ii.unique(return_inverse=True)
    terms = linearise(poses, disps, intrinsics, ii, jj)
    weights = CONFIDENCE_TO_INFORMATION * confidence * (terms.z > MIN_VALID_Z)[..., None]
    residuals = targets - terms.coords

    # `spread` carries an edge's twelve pose columns to the columns of the free poses.
    ends = torch.stack([ii, jj], 1)[..., None] == torch.arange(fixed, frames, device=ii.device)
    spread = torch.kron(ends.to(poses.dtype), torch.eye(6, device=ii.device, dtype=poses.dtype)[None])
    by_pose = torch.cat([terms.by_source, terms.by_target], -1)
    weighted = by_pose * weights[..., None]
    rows = weighted.flatten(2, 4).mT
    pose_block = (spread.mT @ (rows @ by_pose.flatten(2, 4)) @ spread).sum(1)
    pose_gradient = (spread.mT @ (rows @ residuals.flatten(2)[..., None])).sum(1)

    def per_source(per_edge: Tensor) -> Tensor:
        return per_edge.new_zeros(batch, len(sources), *per_edge.shape[2:]).index_add(1, slots, per_edge)

    weighted_by_disparity = weights * terms.by_disparity
    depth_block = per_source((weighted_by_disparity * terms.by_disparity).sum(-1))
    depth_block = (depth_block + damping + MIN_DEPTH_DAMPING).view(batch, -1, 1)
    depth_gradient = per_source((weighted_by_disparity * residuals).sum(-1)).view(batch, -1, 1)
    coupling = (weighted * terms.by_disparity[..., None]).sum(-2).flatten(2, 3)
    coupling = per_source(coupling @ spread).flatten(1, 2)

    constant, share = POSE_DAMPING
    pose_block = pose_block + torch.diag_embed(constant + share * pose_block.diagonal(dim1=1, dim2=2))
    eliminated = (coupling / depth_block).mT
    pose_step = _solve_or_zero(
        pose_block - eliminated @ coupling, pose_gradient - eliminated @ depth_gradient
    )
    depth_step = (depth_gradient - coupling @ pose_step) / depth_block

    moved = se3.retract(poses[:, fixed:], pose_step.view(batch, frames - fixed, 6))
    disps = disps.index_add(1, sources, depth_step.view_as(damping))
    return torch.cat([poses[:, :fixed], moved], 1), torch.where(disps > _MAX_DISPARITY, 0.0, disps).clamp(
        min=0
    )
