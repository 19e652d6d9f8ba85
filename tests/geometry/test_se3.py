import math

import pytest
import roma
import torch

from droid_slam.geometry import se3, so3
from droid_slam.geometry.projection import linearise, reproject

ANGLES = [0, 1e-9, 1e-3, 0.099, 0.101, 1, math.pi - 1e-6]


def twist(angle):
    return torch.tensor([0.3, -1.2, 0.7, 2 / 3 * angle, -1 / 3 * angle, 2 / 3 * angle], dtype=torch.float64)


@pytest.mark.parametrize("angle", ANGLES)
def test_exp_is_the_matrix_exponential_and_log_undoes_it(angle):
    a, b, c, x, y, z = twist(angle).tolist()
    generator = torch.tensor([[0, -z, y, a], [z, 0, -x, b], [-y, x, 0, c], [0] * 4], dtype=torch.float64)
    torch.testing.assert_close(se3.to_matrix(se3.exp(twist(angle))), generator.matrix_exp())
    torch.testing.assert_close(se3.log(se3.exp(twist(angle))), twist(angle))


@pytest.mark.parametrize("angle", ANGLES[:-1])
def test_gradients(angle):
    assert torch.autograd.gradcheck(lambda x: se3.log(se3.exp(x)), twist(angle).requires_grad_())


def test_rotations_agree_with_roma():
    vectors = torch.randn(200, 3, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    vectors = torch.cat(
        [vectors * torch.logspace(-4, 0.3, 200)[:, None], 3.1415 * torch.eye(3), torch.zeros(1, 3)]
    )
    quaternions = roma.rotvec_to_unitquat(vectors)
    matrices = roma.unitquat_to_rotmat(quaternions)
    torch.testing.assert_close(so3.exp(vectors), quaternions)
    torch.testing.assert_close(so3.log(-quaternions), roma.unitquat_to_rotvec(quaternions))
    torch.testing.assert_close(so3.to_matrix(quaternions), matrices)
    torch.testing.assert_close(so3.to_matrix(so3.from_matrix(matrices)), matrices)
    others = quaternions.flip(0)
    torch.testing.assert_close(so3.product(quaternions, others), roma.quat_product(quaternions, others))


def test_operations_agree_with_matrices():
    a, b = se3.exp(twist(1)), se3.exp(twist(2).flip(0))
    torch.testing.assert_close(
        se3.to_matrix(se3.relative(a, b)), se3.to_matrix(b) @ se3.to_matrix(a).inverse()
    )
    moved = se3.retract(a, se3.adjoint(a) @ twist(0.5))
    torch.testing.assert_close(se3.to_matrix(moved), se3.to_matrix(a) @ se3.to_matrix(se3.exp(twist(0.5))))


def test_jacobians_of_reprojection():
    poses = se3.exp(0.1 * torch.stack([twist(1), twist(-2).flip(0)]))
    disps = torch.linspace(0.5, 1.5, 24, dtype=torch.float64).view(2, 3, 4)
    rest = torch.tensor([5, 6, 1.5, 1], dtype=torch.float64), torch.tensor([0]), torch.tensor([1])
    by_twists, by_offset = torch.autograd.functional.jacobian(
        lambda twists, offset: reproject(se3.retract(poses, twists), disps + offset, *rest)[0],
        (poses.new_zeros(2, 6), poses.new_zeros(())),
    )
    terms = linearise(poses, disps, *rest)
    torch.testing.assert_close(torch.stack([terms.by_source, terms.by_target], -2), by_twists)
    torch.testing.assert_close(terms.by_disparity, by_offset)
