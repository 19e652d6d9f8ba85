"""A coloured mesh, fused from the trusted depth in Open3D's truncated signed distance volume."""

import logging
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from droid_slam.devices import gpu_in_use
from droid_slam.extras import import_extra
from droid_slam.mapping.cloud import point_cloud
from droid_slam.mapping.filtering import trusted_depths
from droid_slam.mapping.sampling import thinned
from droid_slam.mapping.views import inverse_poses, pose_matrices
from droid_slam.outputs.exports.common import corner_origin_intrinsics, largest_segment
from droid_slam.outputs.ply import write_ply
from droid_slam.result import Keyframes, Result

logger = logging.getLogger(__name__)

_VOXEL_PIXELS = 2.0  # a voxel's width as seen at the median depth
_TRUNCATION_VOXELS = 4.0
_BLOCK_VOXELS = 16  # Open3D allocates cubes of this side, about 80 kB each
_FIRST_BLOCKS = 1000
_MOST_BLOCKS = 4000  # that hold a surface; the volume also takes some of their neighbours
_PROBE_STEP = 4  # Open3D finds its blocks from every 4th pixel, and fails if those are all empty
_SURVEY_PIXELS = 200_000


def write(result: Result, folder: Path) -> Path:
    open3d = import_extra("open3d", "The mesh export")
    keyframes, path = largest_segment(result.keyframes, "mesh"), folder / "mesh.ply"
    voxel = _voxel_size(keyframes)
    depths = trusted_depths(keyframes, gpu_in_use(result.config))
    mesh = open3d.geometry.TriangleMesh() if voxel is None else _fuse(open3d, keyframes, depths, voxel)
    if not mesh.has_triangles():
        logger.warning("The mesh is empty: too little of the depth can be trusted.")
    colours = (np.asarray(mesh.vertex_colors) * 255).round()
    write_ply(path, np.asarray(mesh.vertices), colours, triangles=np.asarray(mesh.triangles))
    return path


def _voxel_size(keyframes: Keyframes) -> float | None:
    """As fine as the images resolve, or as memory allows. None if there is no surface."""
    cloud = point_cloud(thinned(keyframes, _SURVEY_PIXELS))
    if len(cloud) == 0:
        return None
    distances = np.linalg.norm(cloud.points - keyframes.poses[:, :3].repeat(cloud.counts, 0), axis=1)
    voxel = float(_VOXEL_PIXELS * np.median(distances) / keyframes.intrinsics[0])
    while len(np.unique(cloud.points // (voxel * _BLOCK_VOXELS), axis=0)) > _MOST_BLOCKS:
        voxel *= 1.3
    return voxel


def _fuse(open3d: Any, keyframes: Keyframes, depths: Iterable[np.ndarray], voxel: float) -> Any:
    tensor, geometry = open3d.core.Tensor, open3d.t.geometry
    volume = geometry.VoxelBlockGrid(
        ("tsdf", "weight", "color"),
        (open3d.core.float32,) * 3,
        (1, 1, 3),
        voxel,
        _BLOCK_VOXELS,
        _FIRST_BLOCKS,
    )
    # Open3D rounds a voxel's image down to find its pixel.
    fx, fy, cx, cy = corner_origin_intrinsics(keyframes)
    camera = tensor(np.array([[fx, 0, cx], [0, fy, cy], [0, 0, 1]]))
    world_to_camera = pose_matrices(inverse_poses(keyframes.poses))
    for image, depth, matrix in zip(keyframes.images, depths, world_to_camera, strict=True):
        if not depth[::_PROBE_STEP, ::_PROBE_STEP].any():
            continue
        depths, colours = geometry.Image(tensor(depth)), geometry.Image(tensor(image / np.float32(255)))
        view = (camera, tensor(matrix), 1.0, 2 * float(depth.max()), _TRUNCATION_VOXELS)
        volume.integrate(volume.compute_unique_block_coordinates(depths, *view), depths, colours, *view)
    if volume.hashmap().size() == 0:
        return open3d.geometry.TriangleMesh()
    return volume.extract_triangle_mesh(weight_threshold=0.5).to_legacy()
