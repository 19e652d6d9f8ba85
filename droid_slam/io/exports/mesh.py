"""A coloured mesh, fused from the trusted depth in Open3D's truncated signed distance volume."""

import logging
from pathlib import Path
from typing import Any

import numpy as np

from droid_slam.extras import import_extra
from droid_slam.io.exports.common import largest_segment
from droid_slam.io.ply import write_ply
from droid_slam.mapping.cloud import point_cloud
from droid_slam.mapping.filtering import trusted_depths
from droid_slam.mapping.sampling import thinned
from droid_slam.mapping.views import inverse_poses, pose_matrices
from droid_slam.result import Keyframes, Result

logger = logging.getLogger(__name__)

_VOXEL_PIXELS = 2.0  # a voxel's width as seen at the median depth
_TRUNCATION_VOXELS = 4.0
_BLOCK_VOXELS = 16  # Open3D allocates cubes of this side, about 200 kB each
_MOST_BLOCKS = 2500  # that hold a surface; the volume also takes some of their neighbours
_SURVEY_PIXELS = 200_000


def write(result: Result, folder: Path) -> Path:
    open3d = import_extra("open3d", "The mesh export")
    keyframes, path = largest_segment(result.keyframes, "mesh"), folder / "mesh.ply"
    voxel = _voxel_size(keyframes)
    mesh = open3d.geometry.TriangleMesh() if voxel is None else _fuse(open3d, keyframes, voxel)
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


def _fuse(open3d: Any, keyframes: Keyframes, voxel: float) -> Any:
    integration, geometry = open3d.pipelines.integration, open3d.geometry
    volume = integration.ScalableTSDFVolume(
        voxel, _TRUNCATION_VOXELS * voxel, integration.TSDFVolumeColorType.RGB8, _BLOCK_VOXELS
    )
    height, width = keyframes.disparities.shape[1:]
    camera = open3d.camera.PinholeCameraIntrinsic(width, height, *keyframes.intrinsics)
    world_to_camera = pose_matrices(inverse_poses(keyframes.poses))
    for image, depth, matrix in zip(
        keyframes.images, trusted_depths(keyframes), world_to_camera, strict=True
    ):
        view = geometry.RGBDImage()
        view.color, view.depth = geometry.Image(np.ascontiguousarray(image)), geometry.Image(depth)
        volume.integrate(view, camera, matrix)
    return volume.extract_triangle_mesh()
