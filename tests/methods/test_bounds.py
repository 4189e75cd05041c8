"""Bounds hold at every call of the closure."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.optimize
import torch
from torch import nn

from benchmarks.problems.convex import translate
from tests.support import flat, run_until_done, untouched, variable
from torch_srd import (
    L1,
    L2,
    Constrained,
    CVaR,
    MaxAbs,
    MaxEigenvalue,
    Mean,
    Min,
    SRDescent,
    Status,
    minimize,
)


@pytest.mark.parametrize("objective", [Mean(), L1(), L2(), MaxAbs(), CVaR(0.3)], ids=repr)
@pytest.mark.parametrize("gram", ["auto", "atoms"])
def test_a_fit_in_a_box_agrees_with_cvxpy(objective, gram):
    rng, z = np.random.default_rng(0), cp.Variable(8)
    a, b = rng.normal(size=(30, 8)), 3 * rng.normal(size=30)
    loss = (lambda r: r) if isinstance(objective, (MaxAbs, L1, L2)) else (lambda r: r**2)
    goal = cp.Minimize(translate(objective, loss(a @ z - b)))
    best = cp.Problem(goal, [z >= 0, z <= 0.4]).solve(cp.CLARABEL)

    def pieces(x, a, b):
        assert 0 <= x.min() <= x.max() <= 0.4
        return loss(a @ x - b)

    data, box = (torch.tensor(a), torch.tensor(b)), scipy.optimize.Bounds(0, 0.4)
    result = minimize(pieces, rng.normal(size=8), objective, args=data, bounds=box, gram=gram)
    assert result.success and result.fun == pytest.approx(best, rel=1e-6)


def test_a_separable_problem_with_many_parameters_ends_at_the_clipped_targets():
    x, targets = torch.zeros(30_000, requires_grad=True), torch.randn(30_000)
    scales, opt = 1 + torch.rand(30_000), SRDescent([x], bounds=(-0.1, 0.7))
    info = run_until_done(opt, lambda: (scales * (x - targets).square()).double().sum(), 100)
    assert info.status is Status.CONVERGED and x.min().item() >= -0.1 and x.max().item() <= 0.7
    assert (x - targets.clamp(-0.1, 0.7)).abs().max() < 0.02


def test_each_group_has_its_own_bounds_and_they_may_change():
    x, y, z = variable(5.0, 5.0), variable(5.0), variable(5.0)
    groups = [{"params": [x], "bounds": (torch.tensor([1.0, 2.0]), None)}, {"params": [y]}]
    opt = SRDescent([*groups, {"params": [z], "bounds": None}], Mean(), bounds=(3, 3))
    closure = lambda: flat([x, y, z]) ** 2
    assert run_until_done(opt, closure).status is Status.CONVERGED
    assert flat([x, y, z]).tolist() == pytest.approx([1, 2, 3, 0], abs=1e-7)
    opt.param_groups[0]["bounds"] = (None, -1)
    assert run_until_done(opt, closure).status is Status.CONVERGED
    assert x.tolist() == pytest.approx([-1, -1])


@pytest.mark.parametrize("inputs", [4, 400])
def test_bounds_hold_on_minibatches(inputs):
    model, truth = nn.Linear(inputs, 1, bias=False), torch.tensor([1.0, -1]).repeat(inputs // 2)
    opt = SRDescent(model.parameters(), Mean(), bounds=(0, None))
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(opt, 500)

    def losses(x):
        assert model.weight.min() >= 0
        return (model(x)[:, 0] - x @ truth) ** 2

    for _ in range(500):
        x = torch.randn(256, inputs)
        opt.step(lambda x=x: losses(x))
        schedule.step()
    assert (model.weight[0] - truth.clamp(min=0)).abs().mean() < 0.1


def test_a_start_outside_comes_back_after_an_error():
    opt = SRDescent([x := variable(5.0)], bounds=(0, 1))
    with untouched(opt), pytest.raises(ValueError, match="nan"):
        opt.step(lambda: x * torch.nan)


def test_a_checkpoint_without_bounds_leaves_them_in_place():
    opt = SRDescent([x := variable(5.0)], bounds=(1, 9))
    opt.load_state_dict(SRDescent([x]).state_dict())
    assert run_until_done(opt, lambda: x**2).value == pytest.approx(1)


@pytest.mark.parametrize(
    "bounds, error, message",
    [
        ((2, 1), ValueError, "got 2.0 and 1.0"),
        ((float("nan"), 1), ValueError, "got nan"),
        ((torch.zeros(3), None), ValueError, "do not broadcast"),
        (5, TypeError, "a pair"),
        (("low", 1), TypeError, "numbers"),
    ],
)
def test_bad_bounds(bounds, error, message):
    with pytest.raises(error, match=message):
        SRDescent([variable(1.0, 2.0)], bounds=bounds)


def test_minimize_needs_a_pair_for_each_variable():
    with pytest.raises(ValueError, match="each of the 2 variables"):
        minimize(torch.square, [1.0, 2.0], bounds=(0, 1))


@pytest.mark.parametrize("size", [1001, 3000])
def test_a_kink_at_a_corner_of_a_large_box(size):
    rng, z = np.random.default_rng(0), cp.Variable(size)
    a, b = rng.normal(size=(10, size)), rng.normal(size=10) * size / 8
    best = cp.Problem(cp.Minimize(cp.norm(a @ z - b, "inf")), [cp.abs(z) <= 0.1]).solve(cp.CLARABEL)
    a, b = torch.tensor(a), torch.tensor(b)
    result = minimize(lambda x: a @ x - b, np.zeros(size), MaxAbs(), bounds=[(-0.1, 0.1)])
    assert result.success and result.fun == pytest.approx(best, rel=1e-7)
    # Clipped steps alone crawl for over a hundred.
    assert result.info.step < 60


def test_equal_bounds_do_not_blur_a_verdict():
    rng, z = np.random.default_rng(0), cp.Variable(20)
    a, b, c = rng.normal(size=(4, 4, 20)), 3 * rng.normal(size=(4, 4)), rng.normal(size=(60, 20))
    a, b = (a + a.swapaxes(0, 1)).reshape(16, 20), (b + b.T).ravel()
    low = rng.normal(size=20)
    high, limits = low + rng.random(20) * (np.arange(20) % 3 > 0), c @ low + 1
    goal = cp.Minimize(cp.lambda_max(cp.reshape(a @ z - b, (4, 4), order="C")))
    rules = [z >= low, z <= high, c @ z <= limits, cp.sum_squares(z - low) <= 0.3]
    best = cp.Problem(goal, rules).solve(cp.CLARABEL)
    a, b, c, limits, centre = (torch.tensor(each).float() for each in (a, b, c, limits, low))

    def program(x):
        ball = (x - centre).square().sum() - 0.3
        return Constrained((a @ x - b).view(4, 4), [c @ x - limits, ball])

    result = minimize(program, torch.zeros(20), MaxEigenvalue(), bounds=np.c_[low, high])
    assert result.fun == pytest.approx(best, abs=1e-3)


def test_a_box_of_one_point():
    result = minimize(lambda x: x.square(), [3.0, 4.0], bounds=[(1, 1), (2, 2)], tol=1e-8)
    assert result.success and result.x.tolist() == [1, 2]


@pytest.mark.parametrize("side", [1, -1])
def test_a_tie_at_a_bound_is_left_by_its_open_side(side):
    wells = lambda x: torch.cat([x + side, x - side]).square()
    for result in (
        minimize(wells, [0.0], Min(), bounds=[(0, 2)]),
        minimize(lambda x: Constrained(wells(x), -x), [0.0], Min()),
    ):
        assert result.success and result.x.item() == pytest.approx(1)


def test_a_large_box_resumes_on_its_working_set():
    rng = np.random.default_rng(1)
    a, b = torch.tensor(rng.normal(size=(10, 3000))), torch.tensor(375 * rng.normal(size=10))
    x, y = (torch.zeros(3000, dtype=torch.float64, requires_grad=True) for _ in range(2))
    first, second = (SRDescent([each], MaxAbs(), bounds=(-0.1, 0.1)) for each in (x, y))
    penalties = lambda opt: opt._stepper.state.accelerated.penalties
    while not first.info or getattr(penalties(first), "entries", None) is None:
        first.step(lambda: a @ x - b)
        assert not first.done
    y.data.copy_(x)
    second.load_state_dict(first.state_dict())
    assert penalties(second).entries is not None
    first.step(lambda: a @ x - b)
    second.step(lambda: a @ y - b)
    assert torch.equal(x, y)
