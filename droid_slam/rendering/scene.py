"""What a scene is made of: textured parallelograms."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import cv2
import numpy as np

from droid_slam.rendering.textures import SIZE, smooth_noise

Vector = Sequence[float] | np.ndarray

MIP_LEVELS = 7
# Every level has a border of one wrapped texel, and stands to the right of the one before.
MIP_COLUMNS = np.cumsum([0] + [(SIZE >> level) + 2 for level in range(MIP_LEVELS)])
ATLAS_ROWS_PER_TEXTURE = SIZE + 2


@dataclass(frozen=True, eq=False)
class Quad:
    """The points `origin + u * edge_u + v * edge_v` for u and v in [0, 1], in metres."""

    origin: Vector
    edge_u: Vector
    edge_v: Vector
    texture: np.ndarray
    """(H, W, 3) RGB uint8, with u along its rows. It is resampled to `textures.SIZE` squared."""
    tile: float | None = None
    """Metres per repeat of the texture. None stretches it once over the quad."""
    velocity: Vector = (0.0, 0.0, 0.0)
    """Metres per unit of time."""
    cutout: np.ndarray | None = None
    """A uint8 mask stretched over the quad, which has holes where the mask is zero."""
    one_sided: bool = False
    """Whether it is invisible from the side that `edge_u` x `edge_v` points to."""


def box(
    centre: Vector,
    size: Vector,
    texture: np.ndarray | Sequence[np.ndarray],
    rotation: Vector = (0.0, 0.0, 0.0),
    inward: bool = False,
    **options: Any,
) -> list[Quad]:
    """The six faces of a box, in the order -x, +x, -y (top), +y, -z, +z.

    `texture` is one for all faces or one for each, `rotation` a rotation vector in radians.
    `inward` makes a room, seen from within. Other options go to each `Quad`.
    """
    edges = (cv2.Rodrigues(np.asarray(rotation, float))[0] * np.asarray(size)).T
    faces = []
    for face in range(6):
        axis, side = face // 2, 1 if face % 2 else -1
        edge_u, edge_v = edges[(2, 0, 0)[axis]], edges[(1, 2, 1)[axis]]
        if ((side > 0) == (axis == 2)) != inward:
            edge_u = -edge_u
        origin = np.asarray(centre) + (side * edges[axis] - edge_u - edge_v) / 2
        image = texture if isinstance(texture, np.ndarray) else texture[face]
        faces.append(Quad(origin, edge_u, edge_v, image, one_sided=True, **options))
    return faces


class Scene:
    """Quads packed into arrays for rendering.

    `shading`, from 0 to 1, is the strength of the light and shadow painted on the surfaces, in a
    pattern that `seed` picks. At 0, every surface shows its texture's own colours.
    """

    def __init__(self, quads: Iterable[Quad], shading: float = 0.0, seed: int = 0) -> None:
        self.quads = tuple(quads)
        self.bases = np.array([(q.edge_u, q.edge_v, q.origin) for q in self.quads], float)
        self.velocities = np.array([q.velocity for q in self.quads], float)
        self.one_sided = np.array([q.one_sided for q in self.quads])

        images = {id(q.texture): q.texture for q in self.quads}
        slots = {key: slot for slot, key in enumerate(images)}
        self.atlas = np.concatenate([_mip_strip(image) for image in images.values()])
        self.texture_slots = np.array([slots[id(q.texture)] for q in self.quads])
        lengths = np.linalg.norm(self.bases[:, :2], axis=2)
        self.repeats = np.array(
            [n / (q.tile or n) for q, n in zip(self.quads, lengths, strict=True)], np.float32
        )

        rng = np.random.default_rng(seed)
        normals = np.cross(self.bases[:, 0], self.bases[:, 1]) / lengths.prod(1, keepdims=True)
        self.brightness = (1 + 0.4 * shading * np.tanh(normals @ rng.normal(size=3))).astype("f4")
        shadows = 0.2 * smooth_noise(rng, 8) + 0.2 * np.tanh(6 * smooth_noise(rng, 4))
        self.shadows = np.exp(shading * shadows).astype(np.float32)


def _mip_strip(texture: np.ndarray) -> np.ndarray:
    strip = np.zeros((ATLAS_ROWS_PER_TEXTURE, MIP_COLUMNS[-1], 3), np.uint8)
    for level in range(MIP_LEVELS):
        side = SIZE >> level
        texture = cv2.resize(texture, (side, side), interpolation=cv2.INTER_AREA)
        bordered = cv2.copyMakeBorder(texture, 1, 1, 1, 1, cv2.BORDER_WRAP)
        strip[: side + 2, MIP_COLUMNS[level] : MIP_COLUMNS[level + 1]] = bordered
    return strip
