"""A small rendered clip, written out in each benchmark's layout with its ground truth."""

from functools import cache

import cv2
import numpy as np
from scipy.spatial.transform import Rotation

from droid_slam import rendering

FRAMES = 12
SIZE = (96, 128)
INTRINSICS = (90.0, 90.0, 63.5, 47.5)
BASELINE = 0.15
TIMES = 1_400_000_000 + 0.05 * np.arange(FRAMES)


def matrices(poses):
    result = np.tile(np.eye(4), (len(poses), 1, 1))
    result[:, :3, :3], result[:, :3, 3] = Rotation.from_quat(poses[:, 3:]).as_matrix(), poses[:, :3]
    return result


def poses_of(transforms):
    return np.hstack([transforms[:, :3, 3], Rotation.from_matrix(transforms[:, :3, :3]).as_quat()])


CAMERA_TO_BODY = matrices(np.array([[0.1, -0.2, 0.05, 0.1, 0.2, 0.7, 0.7]]))[0]


@cache
def clip():
    eyes = [
        np.array([0.6 * np.sin(a), 0.1 * np.sin(3 * a), -0.6 * np.cos(a)]) for a in np.linspace(-1, 1, FRAMES)
    ]
    poses = np.array([rendering.look_at(eye, (0.0, 0.3, 3.0)) for eye in eyes])
    return rendering.film(rendering.room(0, rich=True), poses, INTRINSICS, SIZE, BASELINE)


def _write_images(folder, names, images):
    folder.mkdir(parents=True)
    for name, image in zip(names, images, strict=True):
        cv2.imwrite(str(folder / name), image[..., ::-1] if image.ndim == 3 else image)


def _save_table(path, *columns, delimiter=" "):
    path.parent.mkdir(parents=True, exist_ok=True)
    np.savetxt(path, np.column_stack(columns), fmt="%.9f", delimiter=delimiter)


def write_tum(folder):
    names = [f"{time:.6f}.png" for time in TIMES]
    for kind, images in (("rgb", clip().images), ("depth", (5000 * clip().depths).round().astype(np.uint16))):
        _write_images(folder / kind, names, images)
        (folder / f"{kind}.txt").write_text("".join(f"{name[:-4]} {kind}/{name}\n" for name in names))
    _save_table(folder / "groundtruth.txt", TIMES, clip().poses)
    return folder


def write_eth3d(folder):
    _save_table(write_tum(folder) / "calibration.txt", [INTRINSICS])
    return folder


def write_euroc(folder):
    ticks = [round(time * 1e9) for time in TIMES]
    right_to_left = matrices(np.array([[BASELINE, 0, 0, 0, 0, 0, 1]]))[0]
    for name, images, mount in (
        ("cam0", clip().images, CAMERA_TO_BODY),
        ("cam1", clip().right_images, CAMERA_TO_BODY @ right_to_left),
    ):
        camera = folder / "mav0" / name
        _write_images(camera / "data", [f"{tick}.png" for tick in ticks], images)
        (camera / "data.csv").write_text("".join(f"{tick},{tick}.png\n" for tick in ticks))
        (camera / "sensor.yaml").write_text(
            f"T_BS:\n  cols: 4\n  rows: 4\n  data: {mount.ravel().tolist()}\n"
            f"resolution: [{SIZE[1]}, {SIZE[0]}]\ncamera_model: pinhole\nintrinsics: {list(INTRINSICS)}\n"
            "distortion_model: radial-tangential\ndistortion_coefficients: [0, 0, 0, 0]\n"
        )
    body = poses_of(matrices(clip().poses) @ np.linalg.inv(CAMERA_TO_BODY))
    state = folder / "mav0/state_groundtruth_estimate0/data.csv"
    _save_table(state, ticks, body[:, :3], body[:, [6, 3, 4, 5]], np.zeros((FRAMES, 9)), delimiter=",")
    return folder


def write_original_euroc_truth(path):
    world_to_camera = Rotation.from_quat(clip().poses[:, 3:]).inv().as_quat()
    _save_table(path, TIMES * 1e9, clip().poses[:, :3], world_to_camera[:, [3, 0, 1, 2]])
    return path


def write_kitti(root, cameras=(0, 1)):
    """Camera 0, which the poses follow, is 0.06 m to the right of camera 2."""
    folder, (fx, fy, cx, cy) = root / "sequences/03", INTRINSICS
    for camera, images in zip(cameras, (clip().images, clip().right_images), strict=True):
        _write_images(folder / f"image_{camera}", [f"{n:06}.png" for n in range(FRAMES)], images)
    offsets = (0, BASELINE, -0.06, BASELINE - 0.06)
    (folder / "calib.txt").write_text(
        "".join(f"P{n}: {fx} 0 {cx} {-fx * x} 0 {fy} {cy} 0 0 0 1 0\n" for n, x in enumerate(offsets))
    )
    _save_table(folder / "times.txt", 0.1 * np.arange(FRAMES))
    zero_to_left = matrices(np.array([[-offsets[cameras[0]], 0, 0, 0, 0, 0, 1]]))
    _save_table(root / "poses/03.txt", (matrices(clip().poses) @ zero_to_left)[:, :3].reshape(-1, 12))
    return folder


def _write_ned(path):
    """North is our z, east our x, down our y."""
    to_ned = np.eye(4)[[2, 0, 1, 3]]
    _save_table(path, poses_of(to_ned @ matrices(clip().poses) @ to_ned.T))


def write_tartanair(folder):
    for side, images in (("left", clip().images), ("right", clip().right_images)):
        _write_images(folder / f"image_{side}", [f"{n:06}_{side}.png" for n in range(FRAMES)], images)
    _write_ned(folder / "pose_left.txt")
    return folder


def write_tartanair_test(folder, truth_folder):
    _write_images(folder, [f"{n:06}.png" for n in range(FRAMES)], clip().images)
    _write_ned(truth_folder / f"{folder.name}.txt")
    return folder
