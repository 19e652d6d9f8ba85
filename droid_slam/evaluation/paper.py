"""The figures of Teed and Deng, "DROID-SLAM" (NeurIPS 2021), and what makes a sequence whole."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Figures:
    """ATE in metres after alignment with scale, on whole sequences, by folder name."""

    ate: dict[str, float]
    mean: float


# Each sequence: its frames, then the paper's ATE.
_TUM = {
    "rgbd_dataset_freiburg1_360": (756, 0.111),
    "rgbd_dataset_freiburg1_desk": (613, 0.018),
    "rgbd_dataset_freiburg1_desk2": (640, 0.042),
    "rgbd_dataset_freiburg1_floor": (1242, 0.021),
    "rgbd_dataset_freiburg1_plant": (1141, 0.016),
    "rgbd_dataset_freiburg1_room": (1362, 0.049),
    "rgbd_dataset_freiburg1_rpy": (723, 0.026),
    "rgbd_dataset_freiburg1_teddy": (1419, 0.048),
    "rgbd_dataset_freiburg1_xyz": (798, 0.012),
}
# Likewise, monocular and then stereo.
_EUROC = {
    "MH_01_easy": (3682, 0.013, 0.015),
    "MH_02_easy": (3040, 0.014, 0.013),
    "MH_03_medium": (2700, 0.022, 0.035),
    "MH_04_difficult": (2033, 0.043, 0.048),
    "MH_05_difficult": (2273, 0.043, 0.040),
    "V1_01_easy": (2912, 0.037, 0.037),
    "V1_02_medium": (1710, 0.012, 0.011),
    "V1_03_difficult": (2149, 0.020, 0.020),
    "V2_01_easy": (2280, 0.017, 0.018),
    "V2_02_medium": (2348, 0.013, 0.015),
    "V2_03_difficult": (1922, 0.014, 0.017),
}
_TARTANAIR_HARD = (0.08, 0.05, 0.04, 0.02, 0.01, 1.31, 0.30, 0.07)
_KITTI_FRAMES = (4541, 1101, 4661, 801, 271, 2761, 1101, 1101, 4071, 1591, 1201)

FIGURES = {
    ("tum", "mono"): Figures({name: row[1] for name, row in _TUM.items()}, 0.038),
    ("euroc", "mono"): Figures({name: row[1] for name, row in _EUROC.items()}, 0.022),
    ("euroc", "stereo"): Figures({name: row[2] for name, row in _EUROC.items()}, 0.024),
    ("tartanair", "mono"): Figures({f"MH{n:03}": ate for n, ate in enumerate(_TARTANAIR_HARD)}, 0.24),
}
"""By benchmark and mode."""

FRAMES = {
    "tum": {name: row[0] for name, row in _TUM.items()},
    "euroc": {name: row[0] for name, row in _EUROC.items()},
    "kitti": {f"{number:02}": frames for number, frames in enumerate(_KITTI_FRAMES)},
}
"""The lengths of the sequences as their datasets publish them."""

ETH3D_TRAINING_AREA = 340.42
"""RGB-D, up to 8 cm, on the training sequences other than the dark ones."""
ETH3D_TRAINING_SEQUENCES = 55

TARTANAIR_SCORES = {"mono": 0.129, "stereo": 0.047}
TARTANAIR_TEST_SETS = {
    mode: {f"{letter}{level}{number:03}" for level in "EH" for number in range(8)}
    for mode, letter in (("mono", "M"), ("stereo", "S"))
}
