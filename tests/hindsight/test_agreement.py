"""Two attempts are compared whatever their worlds and scales."""

import numpy as np
import pytest
import torch
from tracking import sideways

from droid_slam.geometry import se3
from droid_slam.hindsight.agreement import compare
from droid_slam.hindsight.judge import second_opinion
from droid_slam.hindsight.solution import Path

POSES = se3.inverse(torch.tensor(sideways(60, length=4)).float())


def path(poses, first=0, disparity=1.0, score=1.0):
    count = len(poses)
    return Path(
        first=first,
        poses=poses,
        disparities=torch.full((count,), disparity),
        tracked=np.ones(count, bool),
        segments=np.zeros(count, int),
        scores=np.full(count, score),
    )


def shrunk_from(row):
    poses = POSES.clone()
    poses[row:] = se3.compose(se3.scaled(se3.relative(POSES[row], POSES[row:]), 0.5), POSES[row])
    return poses


def test_another_world_and_scale_agree():
    elsewhere = se3.scaled(se3.compose(POSES[10:], se3.exp(torch.tensor([1, 2, 3, 0.3, 0.2, 0.1]))), 4.0)
    agreement = compare(path(POSES), path(elsewhere, first=10, disparity=0.25))
    assert agreement.rows == range(10, 60)
    assert agreement.agrees.all()
    np.testing.assert_allclose(agreement.growth, 0.25, rtol=1e-3)


def test_a_jump_of_scale_is_found_where_it_is():
    differs = np.flatnonzero(~compare(path(POSES), path(shrunk_from(30))).agrees)
    assert 22 < differs[0] <= 30 <= differs[-1] < 38


def test_the_scales_are_related_where_the_paths_still_agree():
    broken = POSES.clone()
    broken[30:, :3] += torch.tensor([50.0, 0, 0])
    agreement = compare(path(broken), path(POSES))
    first = np.flatnonzero(~agreement.agrees)[0]
    assert agreement.growth[first] > 10
    assert agreement.growth_near(first) == pytest.approx(1, rel=1e-3)


@pytest.mark.parametrize(("score", "disputes"), [(0.95, True), (0.5, False)])
def test_only_an_attempt_that_fits_about_as_well_disputes_the_best(score, disputes):
    best = path(POSES)
    opinion = second_opinion(best, [best, path(shrunk_from(30), score=score)])
    assert opinion.confirmed[10] and not opinion.confirmed[30]
    assert opinion.disputed.any() == disputes
