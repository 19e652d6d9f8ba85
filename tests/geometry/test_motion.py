import pytest
import torch

from droid_slam.geometry import se3
from droid_slam.geometry.motion import Motion


@pytest.mark.parametrize("size", [0.0, 1e-6, 1e-3, 0.3, 1.5])
@pytest.mark.parametrize("sign", [1, -1])
def test_it_agrees_with_the_tensor_functions(size, sign):
    twists = torch.randn(2, 6, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    twists[:, 3:] *= size
    a, b = se3.exp(twists)
    b[3:] *= sign
    first, second = Motion(*a.tolist()), Motion(*b.tolist())
    for got, expected in [
        (second.after(first), se3.compose(b, a)),
        (second.since(first), se3.relative(a, b)),
        (second.scaled(3), se3.scaled(b, 3)),
        (second.log(), se3.log(b)),
        (Motion.exp(twists[0].tolist()), a),
        (second.repeated(0.4), se3.exp(0.4 * se3.log(b))),
    ]:
        assert list(got) == pytest.approx(expected.tolist(), abs=1e-7)
