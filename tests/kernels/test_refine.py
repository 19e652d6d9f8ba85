import cv2
import numpy as np
import pytest
import torch

from droid_slam.errors import InputError
from droid_slam.geometry.projection import pixel_grid
from droid_slam.kernels import refine
from droid_slam.kernels.refine import ALIGN_PATCHES, align_patches

GRID, DENSITY = (9, 11), 8
TOLERANCE = 0.02  # AVX2 reads images in fixed point
WARP = np.array([[1.1, 0.15, -4.3], [-0.1, 0.95, 6.6]])


def noise():
    fine = np.random.default_rng(0).normal(size=(DENSITY * GRID[0], DENSITY * GRID[1]))
    return 128 + 200 * cv2.GaussianBlur(fine, (0, 0), 1.5)


def problem(source):
    """A warped, dimmed copy, the true matches, and starts a pixel away from them."""
    target = 0.7 * cv2.warpAffine(source, WARP, source.shape[::-1], borderMode=cv2.BORDER_REFLECT) + 20
    images = torch.from_numpy(np.stack([source, target]).clip(0, 255).round().astype(np.uint8))
    warp = torch.tensor(WARP, dtype=torch.float32)
    truth = (pixel_grid(*GRID) @ warp[:, :2].T + warp[:, 2] / DENSITY)[None]
    wanted = torch.ones(1, *GRID, dtype=torch.bool)
    return images, torch.tensor([0]), torch.tensor([1]), truth, truth + 0.8 / DENSITY, wanted


@pytest.mark.parametrize("align", [align_patches, ALIGN_PATCHES.twin])
def test_finds_a_warped_patch_whatever_its_contrast(align):
    arguments = problem(noise())
    found = align(*arguments, 3.0, 1)
    inner = (0, slice(2, -2), slice(2, -2))
    assert DENSITY * (found.targets - arguments[3])[inner].abs().max() < 0.1
    assert found.similarity[inner].min() > 0.98
    assert found.information[inner][..., :2].min() > 0.2


def test_stripes_inform_only_across_them():
    stripes = 128 + 80 * np.sin(np.indices(noise().shape).sum(0) / 2.5)
    xx, yy, xy = align_patches(*problem(stripes), 3.0, 1).information[0, 4, 5]
    assert xx + yy > 0.5
    assert xx * yy - xy**2 < 0.01


def test_a_thin_line_says_nothing_along_itself():
    rows, columns = np.indices(noise().shape)
    line = np.where(np.abs(rows - 32 - 0.3 * (columns - 40)) < 2, 60.0, 200.0)
    xx, yy, xy = align_patches(*problem(cv2.GaussianBlur(line, (0, 0), 1.0)), 3.0, 1).information[0, 4, 5]
    assert xx + yy > 0.5
    assert xx * yy - xy**2 < 1e-3


def test_a_bare_image_gives_nothing():
    found = align_patches(*problem(np.full_like(noise(), 90)), 3.0, 1)
    assert found.similarity.isnan().all()
    assert not found.information.any()


@pytest.mark.parametrize("stride", [1, 2, 3])
def test_native_matches_twin(compiled, monkeypatch, stride):
    monkeypatch.setattr(refine, "_TWIN_BATCH_PATCHES", 10)
    images, ii, jj, field, starts, wanted = problem(noise())
    field[0, 3, 3], field[0, 7, 2], starts[0, 5, 5], starts[0, 5, 7] = torch.nan, torch.inf, torch.nan, 1e30
    wanted[0, 3, 7] = False
    arguments = images, ii, jj, field, starts, wanted, 3.0, stride
    for got, expected in zip(
        compiled(ALIGN_PATCHES)(*arguments), ALIGN_PATCHES.twin(*arguments), strict=True
    ):
        torch.testing.assert_close(got, expected, atol=TOLERANCE, rtol=0, equal_nan=True)


def test_native_matches_twin_at_the_finest_density(compiled):
    images, *rest = problem(noise())
    doubled = torch.from_numpy(np.stack([cv2.pyrUp(image) for image in images.numpy()]))
    got, expected = (align(doubled, *rest, 4.0, 1) for align in (compiled(ALIGN_PATCHES), ALIGN_PATCHES.twin))
    assert expected.information.max() > 0.5
    torch.testing.assert_close(got, expected, atol=TOLERANCE, rtol=0, equal_nan=True)


@pytest.mark.parametrize(
    ("density", "degrees", "zoom"),
    [(8, 0, 1.0), (8, 25, 0.8), (8, -170, 1.3), (8, 5, 0.45), (2, 5, 1.0), (1, 0, 1.0)],
)
def test_native_matches_twin_under_any_warp_and_at_the_border(compiled, density, degrees, zoom):
    source = noise()[: density * GRID[0], : density * GRID[1]].clip(0, 255).astype(np.uint8)
    warp = cv2.getRotationMatrix2D((source.shape[1] / 2, source.shape[0] / 2), degrees, zoom)
    target = cv2.warpAffine(source, warp, source.shape[::-1], borderMode=cv2.BORDER_REFLECT)
    warp = torch.tensor(warp, dtype=torch.float32)
    field = (pixel_grid(*GRID) @ warp[:, :2].T + warp[:, 2] / density)[None]
    images, wanted = torch.from_numpy(np.stack([source, target])), torch.ones(1, *GRID, dtype=torch.bool)
    arguments = images, torch.tensor([0]), torch.tensor([1]), field, field + 0.3 / density, wanted, 3.0, 1
    got, expected = (align(*arguments) for align in (compiled(ALIGN_PATCHES), ALIGN_PATCHES.twin))
    assert expected.similarity.isfinite().sum() > 5
    assert density * (got[0] - expected.targets).abs().max() < 0.04
    torch.testing.assert_close(got[1:], expected[1:], atol=0.04, rtol=0, equal_nan=True)


@pytest.mark.parametrize("wanted_rows", [0, 4, 9])
def test_the_twin_samples_only_the_cells_that_it_tries(monkeypatch, wanted_rows):
    batches, sample = [], refine._sample
    monkeypatch.setattr(refine, "_TWIN_BATCH_PATCHES", 6)
    monkeypatch.setattr(refine, "_sample", lambda *given: batches.append(len(given[1])) or sample(*given))
    arguments = problem(noise())
    arguments[-1][:, wanted_rows:] = False
    tried = ALIGN_PATCHES.twin(*arguments, 3.0, 2).similarity.isfinite().sum()
    assert sum(batches) == (1 + refine._ITERATIONS) * tried and max(batches) <= 6
    assert bool(tried) == bool(wanted_rows)


def test_a_frame_out_of_range_is_never_read(compiled, backend, cpu_backend):
    images, ii, jj, *rest = problem(noise())
    if backend is cpu_backend:
        with pytest.raises(InputError, match="jj"):
            compiled(ALIGN_PATCHES)(images, ii, jj + 1, *rest, 3.0, 1)
    else:
        assert compiled(ALIGN_PATCHES)(images, ii, jj + 1, *rest, 3.0, 1)[2].isnan().all()


def test_arguments_are_checked():
    images, ii, jj, *rest = problem(noise())
    with pytest.raises(InputError, match="images"):
        align_patches(images[:, 1:], ii, jj, *rest, 3.0, 1)
