"""Patch refinement: aligns a small, warped patch around each match by Lucas-Kanade."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from droid_slam.geometry.projection import pixel_grid
from droid_slam.kernels import probes
from droid_slam.kernels.dispatch import Kernel
from droid_slam.kernels.native import Backend

# Lengths are pixels, variances grey levels squared. src/math/patch.h holds the same values.
_RADIUS = 6
_ITERATIONS = 4
_MARGIN = 3.0  # from a patch's centre to the border
_MAX_STRETCH, _MIN_AREA = 3.0, 0.15  # of the warp
_MIN_VARIANCE = 4.0  # less is no texture
_DAMPING_SHARE, _DAMPING = 0.01, 0.05  # keep a patch from sliding along an edge
_MAX_STEP, _CONVERGED_STEP = 2.0, 0.03
_NOISE_VARIANCE = 1.0
_NOISE_GRADIENT_SHARE = 0.1  # of the residual: gradient energy that noise alone would give
_LINE_LEAK = 0.02  # of the gradient energy: what pixel steps give a straight line along itself
_POLISH_DENSITY = 16  # from here on the leak is left in, as it steadies a geometry that has settled
_MAX_BEND = 0.2  # between the warp's slopes on the two sides of a cell; more is a depth edge
_PRECISION = 0.6  # the error, per independent sample, at which information is a half
_NO_SIMILARITY, _FULL_SIMILARITY = 0.6, 0.9  # information fades in between these

_FIXED_POINT_ERROR = 0.01  # of the AVX2 kernel, in cells, information and similarity
_TWIN_BATCH_PATCHES = 1024  # about 25 MB


class Alignment(NamedTuple):
    targets: Tensor  # (E, H, W, 2) in cells; the start where no patch was tried
    information: Tensor  # (E, H, W, 3): xx, yy, xy, with eigenvalues in 0..1
    similarity: Tensor  # (E, H, W) normalised correlation; NaN where no patch was tried


def align_patches(
    images: Tensor,
    ii: Tensor,
    jj: Tensor,
    field: Tensor,
    starts: Tensor,
    wanted: Tensor,
    sigma: float,
    stride: int,
) -> Alignment:
    """Find the patch around each cell of images `ii` in images `jj`, whatever their brightness and contrast.

    images: (N, D * H, D * W) uint8, with cell u at pixel D * u. field: (E, H, W, 2) correspondences in
    cells, whose slope warps the patches. starts: (E, H, W, 2) where to search from. wanted: (E, H, W) bool.
    sigma: of the Gaussian window, in pixels. stride: only every so many rows and columns are tried.
    """
    return ALIGN_PATCHES.on(images)(images, ii, jj, field, starts, wanted, sigma, stride)


def _align_native(
    backend: Backend,
    images: Tensor,
    ii: Tensor,
    jj: Tensor,
    field: Tensor,
    starts: Tensor,
    wanted: Tensor,
    sigma: float,
    stride: int,
) -> Alignment:
    found = Alignment(*(backend.empty(*field.shape[:3], *channels) for channels in ((2,), (3,), ())))
    backend.call("align_patches", images, ii, jj, field, starts, wanted, sigma, stride, *found)
    return found


def _slope(field: Tensor, axis: int) -> Tensor:
    """The central difference. A depth edge spoils one side; there, the median of both and the identity."""
    steps = field.diff(dim=axis)
    before = torch.cat([steps.narrow(axis, 0, 1), steps], axis)
    after = torch.cat([steps, steps.narrow(axis, -1, 1)], axis)
    identity = torch.eye(2, device=field.device)[2 - axis].expand_as(field)
    middle = identity.clamp(torch.minimum(before, after), torch.maximum(before, after))
    return torch.where((after - before).abs() >= _MAX_BEND, middle, (before + after) / 2)


def _sample(images: Tensor, frames: Tensor, pixels: Tensor) -> Tensor:
    """(K, P, P) bilinear values of `frames` (K,) at (K, P, P, 2) pixels, repeating the border."""
    height, width = images.shape[1:]
    x, y = pixels[..., 0].clamp(0, width - 1), pixels[..., 1].clamp(0, height - 1)
    left, top = x.floor().clamp(max=width - 2), y.floor().clamp(max=height - 2)
    corner, flat = (frames[:, None, None] * height + top.long()) * width + left.long(), images.flatten()
    upper, lower = (flat[at].float().lerp(flat[at + 1].float(), x - left) for at in (corner, corner + width))
    return upper.lerp(lower, y - top)


def _inside(images: Tensor, pixels: Tensor) -> Tensor:
    last_pixel = pixels.new_tensor(images.shape[:0:-1]) - 1
    return ((pixels >= _MARGIN) & (pixels <= last_pixel - _MARGIN)).all(-1)


def _align_twin(
    images: Tensor,
    ii: Tensor,
    jj: Tensor,
    field: Tensor,
    starts: Tensor,
    wanted: Tensor,
    sigma: float,
    stride: int,
) -> Alignment:
    density, grid = (
        images.shape[-1] // field.shape[2],
        pixel_grid(field.shape[1], field.shape[2], field.device),
    )
    warp = torch.stack([_slope(field, 2), _slope(field, 1)], -1).flatten(-2)
    area = warp[..., 0] * warp[..., 3] - warp[..., 1] * warp[..., 2]
    tried = wanted & (area > _MIN_AREA) & (warp.abs() < _MAX_STRETCH).all(-1)
    tried &= _inside(images, density * grid) & _inside(images, density * starts)
    tried &= (grid % stride == stride // 2).all(-1)

    found = Alignment(starts.clone(), area.new_zeros(*area.shape, 3), torch.full_like(area, torch.nan))
    for batch in tried.nonzero().split(_TWIN_BATCH_PATCHES):
        edge, row, column = cells = batch.unbind(1)
        a, b, c, d = (warp[cells] / area[cells][:, None]).unbind(1)
        unwarp = torch.stack([d, -c, -b, a], 1).view(-1, 2, 2)
        aligned = _align_batch(
            images, ii[edge], jj[edge], grid[row, column], unwarp, starts[cells], sigma, density
        )
        for whole, part in zip(found, aligned, strict=True):
            whole[cells] = part
    return found


def _align_batch(
    images: Tensor,
    ii: Tensor,
    jj: Tensor,
    cells: Tensor,
    unwarp: Tensor,
    starts: Tensor,
    sigma: float,
    density: int,
) -> tuple[Tensor, Tensor, Tensor]:
    """An `Alignment`'s arrays for K patches, from (K, 2) `cells` and `starts`.

    unwarp: (K, 2, 2) takes a row vector's offset in the target to that in the source.
    """
    offsets = pixel_grid(2 * _RADIUS + 3, 2 * _RADIUS + 3, cells.device) - _RADIUS - 1
    wide = _sample(images, ii, density * cells[:, None, None] + offsets @ unwarp[:, None])
    offsets = offsets[1:-1, 1:-1]
    window = (-offsets.square().sum(-1) / (2 * sigma**2)).flatten().softmax(0).view(offsets.shape[:2])

    def mean(patch: Tensor) -> Tensor:
        return (window * patch).sum((-2, -1))

    def centred(patch: Tensor) -> Tensor:
        return patch - mean(patch)[..., None, None]

    template = centred(wide[..., 1:-1, 1:-1])
    variance = mean(template**2)
    textured = variance > _MIN_VARIANCE
    variance = variance.clamp(min=_MIN_VARIANCE)
    gradients = centred(
        torch.stack([wide[..., 1:-1, 2:] - wide[..., 1:-1, :-2], wide[..., 2:, 1:-1] - wide[..., :-2, 1:-1]])
        / 2
    )
    # What a change of brightness or contrast could explain says nothing about position.
    gradients = gradients - template * (mean(gradients * template) / variance)[..., None, None]
    (xx, yy), xy = mean(gradients**2), mean(gradients[0] * gradients[1])
    damping = _DAMPING_SHARE * (xx + yy) + _DAMPING
    determinant = (xx + damping) * (yy + damping) - xy**2

    position, moving, similarity = density * starts, textured, torch.zeros_like(variance)
    for _ in range(_ITERATIONS):
        patch = centred(_sample(images, jj, position[:, None, None] + offsets))
        gain = ((mean(patch**2) + _NOISE_VARIANCE) / (variance + _NOISE_VARIANCE)).sqrt()
        similarity = torch.where(moving, mean(patch * template) / (gain * variance), similarity)
        x, y = mean(gradients * patch) / (gain * determinant)
        step = torch.stack([xy * y - (yy + damping) * x, xy * x - (xx + damping) * y], -1).clamp(
            -_MAX_STEP, _MAX_STEP
        )
        position = position + step * moving[..., None]
        moving = moving & (step.abs().amax(-1) >= _CONVERGED_STEP)

    residual = 2 * (1 - similarity).clamp(min=0) * variance + _NOISE_VARIANCE
    gate = ((similarity - _NO_SIMILARITY) / (_FULL_SIMILARITY - _NO_SIMILARITY)).clamp(0, 1) * (
        textured & _inside(images, position)
    )
    half_gap = (((xx - yy) / 2) ** 2 + xy**2).sqrt().clamp(min=1e-6)
    line_leak = _LINE_LEAK if density < _POLISH_DENSITY else 0.0
    energies = (xx + yy) / 2 + torch.stack([half_gap, -half_gap - line_leak * (xx + yy)])
    signal = _PRECISION**2 * (energies - _NOISE_GRADIENT_SHARE * residual).clamp(min=0)
    strong, weak = gate * signal / (signal + residual)
    middle, slope = (strong + weak) / 2, (strong - weak) / (2 * half_gap)
    information = torch.stack(
        [middle + slope * (xx - yy) / 2, middle - slope * (xx - yy) / 2, slope * xy], -1
    )
    targets = torch.where(textured[:, None], position / density, starts)
    return targets, information, torch.where(textured, similarity, torch.nan)


def _probe(run: Callable[..., Alignment], device: torch.device) -> list[Tensor]:
    height, width, density = 3, 5, 8
    x, y = pixel_grid(density * height, density * width, torch.device("cpu")).unbind(-1)
    waves = [128 + 60 * (0.5 * (x - shift)).sin() + 50 * (0.4 * y + 0.1 * x).cos() for shift in (0, 1)]
    images, ends = torch.stack(waves).to(device, torch.uint8), torch.tensor([0, 1], device=device)
    field = (pixel_grid(height, width, x.device) + 0.05 * probes.uniform(2, height, width, 2)).to(device)
    wanted = torch.ones(2, height, width, dtype=torch.bool, device=device)
    return [part.nan_to_num(-1) for part in run(images, ends, ends.flip(0), field, field, wanted, 3.0, 1)]


ALIGN_PATCHES = Kernel("align_patches", _align_native, _align_twin, _probe, tolerance=_FIXED_POINT_ERROR)
