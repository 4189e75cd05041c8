"""Algorithms 1 and 2 against the paper."""

import pytest

from benchmarks.problems import chebyshev_rosenbrock
from tests.support import solve, variable
from torch_srd import SRDescent


@pytest.mark.parametrize(
    "size, steps, printed, digits",
    [(5, 3608, 5.40e-5, 7)],
)
def test_basic_reproduces_table_2(size, steps, printed, digits):
    _, info = solve(chebyshev_rosenbrock(size), steps=steps, method="basic", batches="fixed")
    assert info.step == steps and round(info.value, digits) == printed


def test_adaptive_reproduces_table_2_at_size_20():
    _, info = solve(chebyshev_rosenbrock(20), steps=2204, method="adaptive", batches="fixed")
    assert round(info.value, 5) == 0.81814


def test_basic_step_worked_by_hand():
    # For x² at 1, g = 2. Steps of 5, 2.5 and 1.25 fail, so i = 3, after 1 + 2 + 3 + 4 trials.
    x = variable(1.0)
    opt = SRDescent([x], method="basic")
    assert opt.step(lambda: x**2).item() == 1
    assert x.item() == -0.25
    assert (opt.info.epsilon, opt.info.step_size, opt.info.closure_calls) == (0.625, 0.625, 11)


def test_regularization_worked_by_hand():
    # For max(x, −x) at 1, y = (1/2 + 1/2ε, 1/2 − 1/2ε), so g = 1/ε and the step lands on the kink.
    x = variable(1.0)
    opt = SRDescent([x], method="basic")
    opt.step(lambda: [x, -x])
    assert [w.item() for w in opt.info.weights] == pytest.approx([0.6, 0.4])
    assert (opt.info.stationarity, opt.info.gap) == pytest.approx((0.2, 0.8))
    assert x.item() == pytest.approx(0, abs=1e-15)


@pytest.mark.parametrize("method, second", [("basic", 0.05), ("adaptive", 0.1)])
def test_only_basic_shrinks_epsilon_when_the_ratio_test_passes(method, second):
    x = variable(1.0)
    options = {"initial_epsilon": 0.1, "initial_target": 10.0, "epsilon_decay": 0.5}
    opt = SRDescent([x], method=method, **options)
    for _ in range(2):
        opt.step(lambda: x**2)
    assert opt.info.epsilon == second


def test_adaptive_shrinks_epsilon_when_the_ratio_test_fails():
    # ε̃ = 10 and g = 2, so the ratio is 20/√0.2, which is above 1/ε = 10.
    x = variable(1.0)
    options = {"initial_epsilon": 0.1, "initial_target": 10.0, "sequence": lambda t: 1e4 / t}
    opt = SRDescent([x], method="adaptive", **options)
    for _ in range(2):
        opt.step(lambda: x**2)
    assert opt.info.epsilon == pytest.approx(0.09)
