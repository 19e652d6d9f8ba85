"""Random rooms and open ground. Both are centred on the origin, with the floor at `FLOOR`."""

import cv2
import numpy as np
from numpy.random import Generator

from droid_slam.rendering import textures
from droid_slam.rendering.scene import Quad, Scene, box

FLOOR = 1.4  # y points down, so the origin is at eye height
ROOM_CLEARING = 1.1  # metres around the y axis in which no object of a room has its centre
ROAD_HALF_WIDTH = 3.0  # open ground keeps this far from the z axis clear of buildings
_TEXTURES_PER_SCENE = 20
_CUTOUTS_PER_SCENE = 5
_SKY_DISTANCE = 400.0


def room(seed: int, photographs: bool = False, rich: bool = False, movers: int = 0) -> Scene:
    """A room 6 to 11 m across, with furniture, clutter and posters around a clearing.

    `photographs` adds photographs to the textures (needs scikit-image), `rich` leaves out bare
    and repetitive ones, and `movers` objects drift by a few centimetres per unit of time.
    """
    rng = np.random.default_rng([seed, 0])
    builder = _Builder(rng, photographs, rich)
    size = np.array([rng.uniform(6, 11), rng.uniform(2.8, 5), rng.uniform(6, 11)])
    centre = (0, FLOOR - size[1] / 2, 0)
    faces = [builder.texture() for _ in range(6)]
    walls = box(centre, size, faces, inward=True, tile=rng.uniform(2, 5))
    builder.quads += walls
    for wall in walls:
        for _ in range(rng.integers(0, 6)):
            builder.add_poster(wall)

    def spot(margin: float) -> np.ndarray:
        angle = rng.uniform(0, 2 * np.pi)
        reach = rng.uniform(ROOM_CLEARING + margin, size[[0, 2]].max() / 2)
        return np.array([reach * np.sin(angle), FLOOR, reach * np.cos(angle)])

    for _ in range(rng.integers(8, 16)):
        foot, extent = spot(0.8), rng.uniform((0.5, 0.4, 0.4), (1.6, 1.5, 1.0))
        builder.add_standing(foot, extent)
        for _ in range(rng.integers(1, 6)):
            on_top = foot + rng.uniform(-0.4, 0.4, 3) * (1, 0, 1) - (0, extent[1], 0)
            builder.add_standing(on_top, _log_uniform(rng, 0.04, 0.6, 3))
    for _ in range(rng.integers(10, 40)):
        builder.add_loose(spot(0.4) - (0, rng.uniform(0, 2.6), 0), rng.uniform(0.2, 0.9))
    for _ in range(movers):
        builder.add_mover(spot(0.3) - (0, rng.uniform(0.5, 1.5), 0), 0.7)
    return builder.scene(seed)


def open_ground(seed: int, photographs: bool = False, rich: bool = False, movers: int = 0) -> Scene:
    """Buildings, poles and foliage on both sides of a road along z, from -60 to 60 m.

    The options are those of `room`.
    """
    rng = np.random.default_rng([seed, 1])
    builder = _Builder(rng, photographs, rich)
    sky = cv2.addWeighted(textures.noise(rng), 0.2, textures.flat((190, 210, 240)), 0.8, 0)
    far = _SKY_DISTANCE
    builder.quads += box((0, 0, 0), (2 * far,) * 3, sky, inward=True)
    corner, across, along = (-far, FLOOR, -far), (2 * far, 0, 0), (0, 0, 2 * far)
    builder.quads.append(Quad(corner, across, along, builder.texture(), rng.uniform(3, 10)))

    def spot(margin: float, spread: float) -> np.ndarray:
        aside = ROAD_HALF_WIDTH + margin + rng.exponential(spread)
        return np.array([rng.choice([-1, 1]) * aside, FLOOR, rng.uniform(-60, 60)])

    for _ in range(rng.integers(10, 30)):
        builder.add_standing(spot(6, 12), rng.uniform(3, (9, 16, 9)), tile=rng.uniform(5, 20))
    for _ in range(rng.integers(15, 40)):
        builder.add_standing(spot(1, 3), _log_uniform(rng, 0.15, 4, 3), tile=rng.uniform(2, 8))
    for _ in range(rng.integers(30, 70)):
        builder.add_loose(spot(2, 6) - (0, rng.uniform(0, 5), 0), rng.uniform(1, 6))
    for _ in range(movers):
        builder.add_mover(spot(-2, 2) * (1, 0.3, 0.4), 2.0)
    return builder.scene(seed)


class _Builder:
    """Collects random objects that share a scene's textures."""

    def __init__(self, rng: Generator, photographs: bool, rich: bool) -> None:
        self.rng = rng
        self.quads: list[Quad] = []
        self.textures = [textures.random_texture(rng, photographs, rich) for _ in range(_TEXTURES_PER_SCENE)]
        self.cutouts = [textures.random_cutout(rng) for _ in range(_CUTOUTS_PER_SCENE)]

    def texture(self) -> np.ndarray:
        return self.textures[self.rng.integers(len(self.textures))]

    def scene(self, seed: int) -> Scene:
        return Scene(self.quads, shading=self.rng.uniform(0.2, 1), seed=seed)

    def add_poster(self, wall: Quad) -> None:
        edges = np.array([wall.edge_u, wall.edge_v])
        normal = np.cross(*edges)
        lift = normal / np.linalg.norm(normal) * self.rng.uniform(0.005, 0.05)
        origin = wall.origin + self.rng.uniform(0, 0.8, 2) @ edges - lift
        edge_u, edge_v = edges * self.rng.uniform(0.06, 0.3, (2, 1))
        self.quads.append(Quad(origin, edge_u, edge_v, self.texture()))

    def add_standing(self, foot: np.ndarray, size: np.ndarray, tile: float | None = None) -> None:
        faces = [self.texture() for _ in range(6)] if self.rng.random() < 0.6 else self.texture()
        turn = (0, self.rng.uniform(0, np.pi), 0)
        tile = tile or self.rng.uniform(0.6, 3)
        self.quads += box(foot - (0, size[1] / 2, 0), size, faces, turn, tile=tile)

    def add_loose(self, centre: np.ndarray, extent: float) -> None:
        """A stick, a tilted box or a sheet with holes."""
        rng = self.rng
        turn, tile, kind = rng.normal(0, 1, 3), extent * rng.uniform(1.5, 5), rng.random()
        if kind < 0.5:
            size = (0.05, 2.5, 0.05) if kind < 0.3 else (0.6, 0.6, 0.6)
            sides = extent * rng.uniform(0.3, 1.3, 3) * size
            self.quads += box(centre, sides, self.texture(), turn * rng.random(), tile=tile)
        else:
            edge_u, edge_v, _ = cv2.Rodrigues(turn)[0] * extent * 1.4
            cutout = self.cutouts[rng.integers(len(self.cutouts))]
            origin = centre - (edge_u + edge_v) / 2
            self.quads.append(Quad(origin, edge_u, edge_v, self.texture(), tile, cutout=cutout))

    def add_mover(self, centre: np.ndarray, extent: float) -> None:
        size = extent * self.rng.uniform(0.3, 1.2, 3)
        velocity = extent * self.rng.normal(0, (0.1, 0.03, 0.1))
        turn = self.rng.normal(0, 0.5, 3)
        self.quads += box(centre, size, self.texture(), turn, tile=2 * extent, velocity=velocity)


def _log_uniform(rng: Generator, low: float, high: float, count: int) -> np.ndarray:
    return np.exp(rng.uniform(np.log(low), np.log(high), count))
