"""COLMAP's side of colmap.py: FOLDER/job.json and FOLDER/images in, FOLDER/trajectory.txt out.

It imports nothing of droid_slam's, so that the time of the process is COLMAP's alone.
"""

import json
import sys
from pathlib import Path

import pycolmap


def reconstruct(folder: Path) -> None:
    job = json.loads((folder / "job.json").read_bytes())
    database, images = folder / "database.db", folder / "images"
    pycolmap.extract_features(
        database,
        images,
        camera_mode=pycolmap.CameraMode.SINGLE,
        reader_options=pycolmap.ImageReaderOptions(
            camera_model=job["model"], camera_params=",".join(map(str, job["parameters"]))
        ),
    )
    pycolmap.match_sequential(database)

    options = pycolmap.IncrementalPipelineOptions(ba_refine_focal_length=False, ba_refine_extra_params=False)
    options.mapper.abs_pose_refine_focal_length = options.mapper.abs_pose_refine_extra_params = False
    # COLMAP throws out a camera with a distortion term above this limit, and TUM's k3 is 1.16.
    options.max_extra_param = max([options.max_extra_param, *(2 * abs(k) for k in job["parameters"][4:])])
    models = pycolmap.incremental_mapping(database, images, folder / "sparse", options)
    if not models:
        sys.exit("COLMAP reconstructed nothing.")

    model = max(models.values(), key=pycolmap.Reconstruction.num_reg_images)
    rows = []
    for image in (model.images[number] for number in model.reg_image_ids()):
        pose = image.cam_from_world().inverse()
        rows.append([job["timestamps"][image.name], *pose.translation.tolist(), *pose.rotation.quat.tolist()])
    (folder / "trajectory.txt").write_text("".join(" ".join(map(repr, row)) + "\n" for row in sorted(rows)))


if __name__ == "__main__":
    reconstruct(Path(sys.argv[1]))
