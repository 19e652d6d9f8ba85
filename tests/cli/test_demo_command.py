import json
import re
import runpy
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from input_files import write

from droid_slam.cli import demo
from droid_slam.rendering import loop

ORIGINAL_SETTINGS = {
    "beta": 0.4,
    "filter_thresh": 0.0,
    "warmup": 6,
    "keyframe_thresh": 0.0,
    "frontend_thresh": 15.0,
    "frontend_window": 20,
    "frontend_radius": 1,
    "frontend_nms": 2,
    "backend_thresh": 21.0,
    "backend_radius": 1,
    "backend_nms": 2,
    "motion_damping": 0.25,
    "frontend_device": "cpu",
    "backend_device": "cpu",
}


@pytest.fixture
def images(tmp_path, monkeypatch):
    """Seven frames and their calibration in the working directory; the flags that name them."""
    monkeypatch.chdir(tmp_path)
    scene = loop(7, (64, 64))
    for index, image in enumerate(scene.images):
        write(tmp_path / f"images/{index}.png", image)
    write(tmp_path / "calib.txt", " ".join(map(str, scene.intrinsics)))
    return ["--imagedir", "images", "--calib", "calib.txt", "--disable_vis", "--out", "out"]


def test_the_script_takes_the_originals_flags_and_writes_its_format(images, monkeypatch):
    flags = [f"--{name}={value}" for name, value in ORIGINAL_SETTINGS.items()]
    flags += ["--t0=1", "--buffer=1", "--upsample", "--asynchronous", "--image_size", "64", "80"]
    flags += ["--matcher=flow", "--reconstruction_path=saved/map.pth"]
    monkeypatch.setattr("sys.argv", ["demo.py", *images, *flags])
    with pytest.raises(SystemExit) as ending:
        runpy.run_path(str(Path(__file__).parents[2] / "demo.py"), run_name="__main__")
    assert ending.value.code == 0
    assert ORIGINAL_SETTINGS.items() <= json.loads(Path("out/report.json").read_text())["config"].items()
    assert np.loadtxt("out/trajectory.txt")[:, 0].tolist() == [3, 6]
    saved = torch.load("saved/map.pth", weights_only=True)
    assert saved["tstamps"].tolist() == [1, 2] and saved["images"].shape == (2, 3, 64, 80)


def test_weights_in_the_working_directory_are_used(images, published_format_weights):
    shutil.copy(published_format_weights, "droid.pth")
    assert demo.main([*images, "--stride=7", "--image_size", "64", "64"]) == 0
    config = json.loads(Path("out/report.json").read_text())["config"]
    assert (config["weights"], config["refine"]) == ("droid.pth", False)


def test_with_no_images_it_scores_a_rendered_loop(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(demo, "RENDERED_FRAMES", 24)
    monkeypatch.setattr(demo, "RENDERED_SIZE", (96, 128))
    assert demo.main(["--disable_vis", "--matcher=flow"]) == 0
    error, length = map(
        float, re.search(r"([\d.]+) m over a ([\d.]+) m loop", capsys.readouterr().out).groups()
    )
    assert 0 < error < 0.03 * length


def test_the_error_ignores_a_similarity_and_nothing_else():
    square = np.array([[1.0, 1, 0], [1, -1, 0], [-1, -1, 0], [-1, 1, 0]])
    warped = square + np.outer([1, -1, 1, -1], [0, 0, 0.1])
    assert demo.aligned_error(warped, 3 * square[:, [1, 2, 0]] + 5) == pytest.approx(0.1)
