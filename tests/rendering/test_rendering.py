import cv2
import numpy as np
import pytest

from droid_slam.rendering import Quad, Scene, box, film, look_at, loop, open_ground, render, room, textures
from droid_slam.rendering.cameras import rotation_of
from droid_slam.rendering.shots import random_shot

SIZE = (48, 64)
INTRINSICS = (40, 40, 31.5, 23.5)
IDENTITY = (0, 0, 0, 0, 0, 0, 1)
RED, BLUE = (200, 0, 0), (0, 0, 200)
WALL = Quad((-50, -50, 4), (100, 0, 0), (0, 100, 0), textures.flat(BLUE))


def card(**options):
    """Covers columns 22 to 41 and rows 14 to 33."""
    return Quad((-0.5, -0.5, 2), (1, 0, 0), (0, 1, 0), textures.flat(RED), **options)


def world_points(depth, pose, intrinsics):
    fx, fy, cx, cy = intrinsics
    rows, columns = np.indices(depth.shape)
    rays = np.dstack([(columns - cx) / fx, (rows - cy) / fy, np.ones(depth.shape)])
    return (rays * depth[..., None]) @ rotation_of(pose).T + pose[:3]


@pytest.mark.parametrize("order", [1, -1])
def test_the_nearer_surface_hides_the_farther(order):
    image, depth = render(Scene([card(), WALL][::order]), IDENTITY, INTRINSICS, SIZE)
    expected = np.full(SIZE, 4.0)
    expected[14:34, 22:42] = 2
    np.testing.assert_allclose(depth, expected, rtol=1e-5)
    assert tuple(image[24, 32]) == RED
    assert tuple(image[0, 0]) == BLUE


def test_every_pixel_inside_a_box_lies_on_its_walls():
    pose = look_at((0.3, -0.2, 0.5), (2, 0.7, 1.5))
    scene = Scene(box((0, 0, 0), (4, 2, 6), textures.flat(RED), inward=True))
    points = world_points(render(scene, pose, (15, 15, 31.5, 23.5), SIZE)[1], pose, (15, 15, 31.5, 23.5))
    np.testing.assert_allclose(np.abs(points / (2, 1, 3)).max(axis=-1), 1, atol=1e-4)


@pytest.mark.parametrize("eye", [*(3 * np.eye(3)), *(-3 * np.eye(3))])
def test_a_box_shows_its_near_face_from_every_side(eye):
    scene = Scene(box((0, 0, 0), (1, 1, 1), textures.flat(RED)))
    _, depth = render(scene, look_at(eye, (0, 0, 0)), INTRINSICS, SIZE)
    assert depth[24, 32] == pytest.approx(2.5)
    assert depth[0, 0] == np.inf


def test_a_texture_lands_on_the_pixels_that_the_intrinsics_say():
    texture = textures.flat((0, 0, 0))
    texture[48:80, 176:208] = 255  # centred on u = 0.75, v = 0.25
    scene = Scene([Quad((-1, -1, 2), (2, 0, 0), (0, 2, 0), texture)])
    moments = cv2.moments(render(scene, IDENTITY, INTRINSICS, SIZE)[0][..., 0])
    assert (moments["m10"] / moments["m00"], moments["m01"] / moments["m00"]) == pytest.approx(
        (41.5, 13.5), abs=0.05
    )


def test_objects_move_with_time_and_cutouts_have_holes():
    _, depth = render(Scene([card(velocity=(0.1, 0, 0)), WALL]), IDENTITY, INTRINSICS, SIZE, time=2)
    assert np.flatnonzero(depth[24] < 3).tolist() == list(range(26, 46))
    _, depth = render(Scene([card(cutout=np.array([[1, 0]], np.uint8)), WALL]), IDENTITY, INTRINSICS, SIZE)
    assert np.flatnonzero(depth[24] < 3).tolist() == list(range(22, 32))


def test_the_right_camera_sees_things_further_left():
    stereo = film(Scene([card(), WALL]), [IDENTITY], INTRINSICS, SIZE, baseline=0.25)
    np.testing.assert_array_equal(stereo.right_images[0, :, :-5], stereo.images[0, :, 5:])


def test_the_loop_returns_to_its_start_and_follows_its_seed():
    sequence = loop(frames=5, size=SIZE)
    np.testing.assert_allclose(sequence.poses[0], sequence.poses[-1], atol=1e-9)
    assert np.linalg.norm(sequence.poses[2, :3] - sequence.poses[0, :3]) > 1
    assert np.isfinite(sequence.depths).all()
    np.testing.assert_array_equal(loop(frames=5, size=SIZE).images, sequence.images)
    assert not np.array_equal(loop(frames=5, size=SIZE, seed=1).images, sequence.images)


@pytest.mark.parametrize("world", [room, open_ground])
def test_random_shots_see_one_solid_world(world):
    shot = random_shot(
        np.random.default_rng(0), world(0, photographs=True), world is open_ground, 2, (96, 128)
    )
    points = world_points(shot.depths[0], shot.poses[0], shot.intrinsics)
    seen = (points - shot.poses[1, :3]) @ rotation_of(shot.poses[1])
    pixels = (seen[..., :2] / seen[..., 2:] * shot.intrinsics[:2] + shot.intrinsics[2:]).astype(np.float32)
    depth = cv2.remap(shot.depths[1], pixels, None, cv2.INTER_LINEAR)
    assert np.median(np.abs(depth / seen[..., 2] - 1)[depth > 0]) < 1e-3
