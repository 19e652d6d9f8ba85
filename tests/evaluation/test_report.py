"""The totals that need a whole benchmark."""

from dataclasses import replace
from statistics import fmean

import pytest

from droid_slam import Config
from droid_slam.evaluation import paper
from droid_slam.evaluation.metrics import Scores
from droid_slam.evaluation.report import Report
from droid_slam.evaluation.runner import Evaluator, Row
from droid_slam.evaluation.tracking import Tracking

SCORES = Scores(
    poses=9,
    ate=0.03,
    ate_scaled=0.02,
    scale=1,
    rpe_translation=0,
    rpe_rotation=0,
    drift_translation=0.25,
    drift_rotation=0,
)


@pytest.mark.parametrize(
    ("benchmark", "mode", "names", "expected"),
    [
        ("euroc", "stereo", paper.FRAMES["euroc"], "0.0200 m (paper: 0.024)"),
        ("tum", "mono", paper.FRAMES["tum"], "(paper: 0.038)"),
        ("eth3d", "rgbd", ["sofa_dark_1", *map(str, range(55))], "275.00 (paper: 340.42)"),
        ("tartanair", "stereo", paper.TARTANAIR_TEST_SETS["stereo"], "0.047"),
    ],
)
def test_the_papers_totals_need_every_sequence_whole(tmp_path, benchmark, mode, names, expected):
    evaluator = Evaluator(benchmark, mode, Config(matcher="flow"), tmp_path)
    *rows, last = (
        Row(name=name, tracking=Tracking(9, 0, 1, 1), scores=SCORES, complete=True) for name in names
    )

    def text(*more):
        return "\n".join(Report(evaluator, [*rows, *more], len(names)).lines())

    assert expected in text(last)
    for short in (text(), text(replace(last, complete=False)), text(Row(name=last.name, error="no"))):
        assert "paper" not in short


@pytest.mark.parametrize("figures", paper.FIGURES.values())
def test_the_papers_figures_add_up_to_its_means(figures):
    assert fmean(figures.ate.values()) == pytest.approx(figures.mean, rel=0.025)
