"""Generated surface textures: (SIZE, SIZE, 3) RGB uint8 arrays that repeat over a surface."""

import string
from collections.abc import Sequence
from functools import cache

import cv2
import numpy as np
from numpy.random import Generator

from droid_slam.errors import InputError

SIZE = 256

# The pictures inside scikit-image's wheel that it documents as CC0 or free of copyright.
_PHOTOGRAPHS = (
    "astronaut", "brick", "camera", "chelsea", "coffee", "coins", "grass", "gravel",
    "immunohistochemistry", "rocket", "text",
)  # fmt: skip


def flat(colour: Sequence[float]) -> np.ndarray:
    """One RGB colour, 0 to 255: a bare surface."""
    return np.tile(np.array(colour, np.uint8), (SIZE, SIZE, 1))


def smooth_noise(rng: Generator, cells: int) -> np.ndarray:
    """A seamless (SIZE, SIZE) float32 field of about unit spread, `cells` bumps across."""
    margin = 2
    coarse = np.pad(rng.standard_normal((cells, cells), np.float32), margin, mode="wrap")
    step = SIZE // cells
    fine = cv2.resize(coarse, None, fx=step, fy=step, interpolation=cv2.INTER_CUBIC)
    return fine[margin * step : -margin * step, margin * step : -margin * step]


def noise(rng: Generator) -> np.ndarray:
    """Noise at many scales, as on stone, carpet or asphalt; at times cut into patches."""
    slope = rng.uniform(-0.2, 1.0)
    field = np.sum([smooth_noise(rng, n) * n**-slope for n in (4, 8, 16, 32, 64, 128)], axis=0)
    levels = np.clip(128 + 50 * field / field.std(), 0, 255).astype(np.uint8)
    palette = _colours(rng, int(rng.integers(2, 7))).astype(np.uint8)[:, None]
    blend = cv2.INTER_NEAREST if rng.random() < 0.3 else cv2.INTER_LINEAR
    return cv2.resize(palette, (1, 256), interpolation=blend)[:, 0][levels]


def dead_leaves(rng: Generator, count: int = 500) -> np.ndarray:
    """Overlapping shapes of all sizes, which share the statistics of photographs."""
    image = flat(_colours(rng, 1)[0])
    radii = np.minimum(rng.uniform(2, 6) * (1 - rng.random(count)) ** -0.7, SIZE / 3)
    centres = rng.uniform(0, SIZE, (count, 1, 2))
    corners = rng.choice([3, 4, 4, 12])
    angles = np.linspace(0, 2 * np.pi, corners, endpoint=False) + np.pi / 4
    outlines = np.stack([np.cos(angles), np.sin(angles)], -1) * rng.uniform(0.3, 1.5, (count, 1, 2))
    if rng.random() < 0.6:
        outlines = outlines @ rng.normal(0, 0.8, (count, 2, 2))
    polygons = (centres + radii[:, None, None] * outlines).astype(np.int32)
    for polygon, colour in zip(polygons, _colours(rng, count).tolist(), strict=True):
        cv2.fillConvexPoly(image, polygon, colour, cv2.LINE_AA)
    return image


def sparse_marks(rng: Generator) -> np.ndarray:
    """A few patches and lines on a plain ground, as on a desk or a wall."""
    image = dead_leaves(rng, int(rng.integers(2, 40)))
    for colour in _colours(rng, int(rng.integers(0, 6))).tolist():
        points = np.cumsum(rng.normal(0, 40, (4, 2)), axis=0) + rng.uniform(0, SIZE, 2)
        width = int(rng.integers(1, 5))
        cv2.polylines(image, [points.astype(np.int32)], False, colour, width, cv2.LINE_AA)
    return image


def text(rng: Generator) -> np.ndarray:
    """Lines of random letters."""
    paper, ink = 170 + _colours(rng, 1)[0] / 3, _colours(rng, 1)[0] / 3
    if rng.random() < 0.3:
        paper, ink = ink, paper
    image = flat(paper)
    letters = list(string.ascii_letters + string.digits + " " * 12)
    row = 0
    while row < SIZE:
        scale = rng.choice([0.35, 0.5, 0.8, 1.6])
        row += int(scale * rng.uniform(28, 50))
        line = "".join(rng.choice(letters, int(rng.integers(5, 40))))
        start = (int(rng.integers(0, 40)), row)
        cv2.putText(image, line, start, int(rng.integers(0, 5)), scale, ink.tolist(), 1 + int(scale))
    return image


def checkers(rng: Generator) -> np.ndarray:
    """A repeated pattern: a chessboard, stripes, or tiles with joints."""
    rows, columns = np.ogrid[:SIZE, :SIZE]
    height, width = 2 ** rng.integers(3, 7, 2)
    joint = rng.integers(1, 5)
    patterns = (
        (rows // height + columns // width) % 2,
        (rows // height + 0 * columns) % 2,
        (rows % height < joint) | (columns % width < joint),
        (rows % height < joint) | ((columns + rows // height * width // 2) % width < joint),
    )
    return _colours(rng, 2).astype(np.uint8)[patterns[rng.integers(4)].astype(np.intp)]


def photograph(rng: Generator) -> np.ndarray:
    """A random square of a public-domain photograph. Needs scikit-image."""
    picture = _load_photograph(str(rng.choice(_PHOTOGRAPHS)))
    height, width = picture.shape[:2]
    side = int(min(height, width) * rng.uniform(0.4, 1))
    top, left = rng.integers(height - side + 1), rng.integers(width - side + 1)
    square = np.rot90(picture[top : top + side, left : left + side], int(rng.integers(4)))
    return cv2.resize(square[..., rng.permutation(3)], (SIZE, SIZE), interpolation=cv2.INTER_AREA)


def random_texture(rng: Generator, photographs: bool = False, rich: bool = False) -> np.ndarray:
    """Any of the above. `rich` leaves out the bare, faint and repetitive ones."""
    makers = [noise, dead_leaves, dead_leaves, text] + [photograph] * (4 * photographs)
    if not rich:
        makers += [noise, sparse_marks, sparse_marks, sparse_marks, checkers]
    image = makers[rng.integers(len(makers))](rng)
    if rng.random() < 0.5:
        image = cv2.addWeighted(image, 0.85, noise(rng), 0.15, 0)
    if not rich and rng.random() < 0.3:
        contrast = rng.uniform(0, 0.6) ** 2
        image = cv2.addWeighted(image, contrast, flat(_colours(rng, 1)[0]), 1 - contrast, 0)
    return image


def random_cutout(rng: Generator) -> np.ndarray:
    """A (SIZE, SIZE) uint8 mask for `Quad.cutout`: a disc, a blob, foliage or cables."""
    rows, columns = np.ogrid[-1 : 1 : SIZE * 1j, -1 : 1 : SIZE * 1j]  # type: ignore[misc]
    inside = 1 - rows**2 - columns**2
    kind = rng.integers(4)
    if kind == 0:
        return (inside > 0).astype(np.uint8)
    field = smooth_noise(rng, 16 if kind == 1 else 4)
    if kind == 2:
        return ((np.abs(field) < 0.12) & (inside > 0)).astype(np.uint8)
    return (inside + 0.3 * field > 0.45).astype(np.uint8)


def _colours(rng: Generator, count: int) -> np.ndarray:
    """(count, 3) colours of any brightness and, like real ones, mostly of low saturation."""
    tint = rng.normal(0, rng.choice([8, 25, 60]), (count, 3))
    return np.clip(rng.uniform(10, 245, (count, 1)) + tint, 0, 255)


@cache
def _load_photograph(name: str) -> np.ndarray:
    try:
        from skimage import data
    except ImportError as error:
        raise InputError("Photographs need scikit-image: install the 'train' extra.") from error
    picture = getattr(data, name)()
    return np.dstack([picture] * 3) if picture.ndim == 2 else picture
