"""The smoothed objectives against cvxpy."""

import cvxpy as cp
import numpy as np
import pytest

from torch_srd.objectives.separable import smooth_box
from torch_srd.objectives.tail import smooth_tail


@pytest.mark.parametrize("width", [1e-3, 0.3, 50.0])
@pytest.mark.parametrize("size", [1.0, 3.0, 7.4, 30.0])
@pytest.mark.parametrize("ties", [False, True])
def test_a_tail(size, width, ties):
    pieces, y = np.random.default_rng(0).normal(size=30), cp.Variable(30)
    pieces = pieces.round() if ties else pieces
    gain = cp.Maximize(pieces @ y - width * size / 2 * cp.sum_squares(y))
    expected = cp.Problem(gain, [y >= 0, y <= 1 / size, cp.sum(y) == 1]).solve(cp.CLARABEL)
    value, weights, _ = smooth_tail(pieces, size, width)
    assert value == pytest.approx(expected, abs=1e-6) and weights.sum() == pytest.approx(1, 1e-12)
    assert weights == pytest.approx(y.value, abs=1e-4)


def test_a_box_is_hubers_function():
    value, weights, curvatures = smooth_box(np.array([-3.0, 1, 5]), -1.0, 2.0)
    assert (value, weights.tolist(), curvatures.tolist()) == (6.25, [-1, 0.5, 1], [0, 0.5, 0])
