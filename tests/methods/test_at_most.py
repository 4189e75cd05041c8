import cvxpy as cp
import numpy as np
import pytest
import torch

from benchmarks.problems.convex import translate
from torch_srd import (
    KL,
    L1,
    L2,
    AtMost,
    Chunked,
    Constrained,
    CVaR,
    MaxAbs,
    MaxEigenvalue,
    Mean,
    Min,
    Spectral,
    SRDescent,
    Status,
    Sum,
    minimize,
)

from ..support import run_until_done, untouched, variable

TARGET = torch.tensor([3.0, -1.5, 0.2], dtype=torch.float64)


def distance(x):
    return (x - TARGET).square().sum() / 2


def test_the_projection_on_an_l1_ball_has_its_multiplier_and_exact_zeros():
    """The threshold 1 leaves (2, −0.5, 0), and is the multiplier."""
    limits = lambda x: [x[2] - 5, AtMost(L1(), x, 2.5), AtMost(L2(), x, 9), x[:2] - 5]
    result = minimize(lambda x: Constrained(distance(x), limits(x)), [1.0, 1.0, 1.0])
    assert result.success and result.x[2] == 0 and result.info.violation < 1e-12
    assert result.x.tolist() == pytest.approx([2, -0.5, 0], abs=1e-6)
    assert result.info.multipliers.tolist() == pytest.approx([0, 1, 0, 0, 0], abs=1e-6)


@pytest.mark.parametrize(
    "risk", [CVaR(0.3), MaxAbs(), Mean(), KL(radius=0.1), Spectral.extremile(2)], ids=repr
)
def test_a_limit_on_a_risk_agrees_with_cvxpy(risk):
    rng, z = np.random.default_rng(0), cp.Variable(4)
    design, targets, cost = rng.normal(size=(15, 4)), rng.normal(size=15), rng.normal(size=4)
    rule = translate(risk, cp.square(design @ z - targets)) <= 6
    best = cp.Problem(cp.Minimize(cost @ z), [rule]).solve(cp.CLARABEL)
    a, b, c = map(torch.from_numpy, (design, targets, cost))
    result = minimize(lambda x: Constrained(c @ x, AtMost(risk, (a @ x - b) ** 2, 6)), np.zeros(4))
    assert result.success and result.fun == pytest.approx(best, rel=1e-6)
    assert result.info.multipliers.item() == pytest.approx(float(rule.dual_value), rel=1e-3)


def test_a_portfolio_with_a_turnover_limit_takes_few_steps():
    rng, z, held = np.random.default_rng(0), cp.Variable(12, nonneg=True), np.full(12, 1 / 12)
    returns = 0.1 * rng.normal(size=(100, 12)) + 0.02 * rng.normal(size=12)
    rules = [cp.norm1(z - held) <= 0.3, cp.sum(z) == 1]
    best = cp.Problem(cp.Minimize(translate(CVaR(0.1), -returns @ z)), rules).solve(cp.CLARABEL)
    r, old = torch.from_numpy(returns), torch.from_numpy(held)
    pieces = lambda x: Constrained(-r @ x, AtMost(L1(), x - old, 0.3), x.sum() - 1)
    result = minimize(pieces, held, CVaR(0.1), bounds=[(0, 1)])
    assert result.success and result.nit < 10 and result.fun == pytest.approx(best, rel=1e-6)


@pytest.mark.parametrize(
    ("limit", "least"),
    [
        (lambda x, t: AtMost(L1(), x[0] - TARGET, t), 4.5),
        (lambda x, t: AtMost(Sum(L1(), Mean()), (x - 1, (x - 1) ** 2), t), 0.0),
        (lambda x, t: AtMost(MaxEigenvalue(), torch.diag(torch.cat([x, 2 - x])), t), 1.0),
    ],
)
def test_the_limit_may_be_a_variable(limit, least):
    result = minimize(lambda v: Constrained(v[1], limit(v[:1], v[1])), [5.0, 0.0])
    assert result.success and result.fun == pytest.approx(least, abs=1e-7)


def test_a_limit_that_cannot_hold_is_infeasible():
    result = minimize(lambda x: Constrained(distance(x), AtMost(L1(), x, -1)), [1.0, 1.0, 1.0])
    assert result.status is Status.INFEASIBLE and result.info.violation == pytest.approx(1)


def test_a_changed_setting_takes_effect():
    x, risk = variable(0, 0, 0), CVaR(1.0)
    opt, closure = SRDescent([x]), lambda: Constrained(distance(x), AtMost(risk, x, 0))
    opt.step(closure)
    risk.alpha = 1 / 3
    assert run_until_done(opt, closure).status is Status.CONVERGED
    assert x.tolist() == pytest.approx([0, -1.5, 0], abs=1e-6)


@pytest.mark.parametrize("batches", ["mini", "chunks"])
def test_elsewhere_it_is_an_ordinary_inequality(batches):
    x = variable(0, 0, 0)
    closure = lambda *_: Constrained(distance(x)[None], AtMost(L2(), x, 1))
    opt = SRDescent([x], Mean(), batches="mini" if batches == "mini" else "auto")
    run_until_done(opt, closure if batches == "mini" else Chunked(closure, [0]), 400)
    assert x.tolist() == pytest.approx((TARGET / TARGET.norm()).tolist(), abs=0.05)


@pytest.mark.parametrize(
    ("result", "error", "message"),
    [
        (lambda x: AtMost(L1(), x, 1), TypeError, "return Constrained"),
        (lambda x: Constrained(x, None, AtMost(L1(), x, 1)), TypeError, "not the equalities"),
        (lambda x: Constrained(x, AtMost(L1, x, 1)), TypeError, "instance"),
        (lambda x: Constrained(x, AtMost(L1(), x, x)), TypeError, "one number"),
        (lambda x: Constrained(x, AtMost(Min(), x, 1)), ValueError, "convex"),
        (lambda x: Constrained(x, AtMost(L1(), (x - 2).log(), 1)), ValueError, "0 of an AtMost"),
    ],
)
def test_mistakes_are_named(result, error, message):
    opt = SRDescent([x := variable(1, 3)])
    with untouched(opt), pytest.raises(error, match=message):
        opt.step(lambda: result(x))
