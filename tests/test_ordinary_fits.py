"""Flat directions, settings that change in a run, and trial points outside the domain."""

import math

import pytest
import torch
import torch.nn.functional as F
from torch import nn

from tests.support import flat, run, untouched, variable
from torch_srd import (
    KL,
    ChiSquare,
    Constrained,
    CVaR,
    Max,
    Mean,
    PhiDivergence,
    Spectral,
    SRDescent,
    Status,
    Sum,
    TopK,
    group_means,
    minimize,
)


@pytest.mark.parametrize("objective", [Mean(), CVaR(0.7), Max()], ids=repr)
@pytest.mark.parametrize("features, classes", [(2, 2), (8, 4)])
def test_softmax_regression_does_not_drift_in_float32(objective, features, classes):
    x, groups = torch.randn(1000, features), torch.randint(3, (1000,))
    y = torch.multinomial(x[:, :classes].softmax(dim=1), 1)[:, 0]
    values = []
    for dtype in torch.float32, torch.float64:
        model = nn.Linear(features, classes, dtype=dtype)
        losses = lambda m=model, d=dtype: F.cross_entropy(m(x.to(d)), y, reduction="none")
        closure = (
            (lambda f=losses: group_means(f(), groups)) if isinstance(objective, Max) else losses
        )
        info = run(SRDescent(model.parameters(), objective), closure)
        assert info.status is Status.CONVERGED and flat(model.parameters()).abs().max() < 100
        values.append(info.value)
    assert values[0] == pytest.approx(values[1], rel=1e-4)


def squares(t):
    return (t - 1) ** 2


@pytest.mark.parametrize(
    "first, name, value, second",
    [
        (CVaR(0.1), "alpha", torch.tensor(0.5), CVaR(0.5)),
        (CVaR(0.2, divergence="kl"), "strength", 2, CVaR(0.2, 2, "kl")),
        (CVaR(0.2), "strength", 2, CVaR(0.2, 2)),
        (TopK(1), "k", 9, TopK(9)),
        (KL(radius=0.01), "radius", 1, KL(radius=1)),
        (ChiSquare(penalty=9), "strength", 1, ChiSquare(penalty=1)),
        (PhiDivergence(squares, 0.2), "phi", lambda t: squares(t) / 2, ChiSquare(0.2)),
        (Spectral.extremile(2), "weights", [1.0] + [0] * 19, Max()),
    ],
)
def test_a_new_setting_takes_effect_at_once(first, name, value, second):
    a, b, x = torch.randn(20, 2).double(), torch.randn(20).double(), variable(0.0, 0.0)
    opt = SRDescent([x], Sum(first))
    run(opt, lambda: (a @ x - b) ** 2), first(b)
    setattr(first, name, value)
    assert first(b).item() == pytest.approx(second(b).item())
    best = minimize(lambda z: (a @ z - b) ** 2, [0.0, 0.0], second).fun
    assert run(opt, lambda: (a @ x - b) ** 2).value == pytest.approx(best)


def test_a_bad_setting_is_refused():
    with pytest.raises(ValueError, match="alpha"):
        CVaR(0.5).alpha = 2
    with pytest.raises(AttributeError, match="strength"):
        KL(penalty=1).penalty = 2


def test_a_distribution_may_refuse_a_trial():
    waits, rates = 50 * torch.rand(40).double(), []
    surprise = lambda rate: -torch.distributions.Exponential(rate).log_prob(waits)
    result = minimize(lambda rate: rates.append(rate.item()) or surprise(rate), [0.5], Mean())
    assert min(rates) < 0 and result.x.item() == pytest.approx(1 / waits.mean().item(), rel=1e-5)


@pytest.mark.parametrize("error", [KeyError("typo"), torch.linalg.LinAlgError("singular")])
def test_a_bug_or_an_error_at_every_trial_is_shown(error):
    def closure():
        if x.item() != 3:
            raise error
        return x**2

    opt = SRDescent([x := variable(3.0)])
    with untouched(opt), pytest.raises(type(error)):
        opt.step(closure)


def test_a_bound_with_an_infinite_slope_is_not_stepped_on():
    costs = torch.tensor([0.0, 3, 6]).double()
    program = lambda p: Constrained(costs @ p + torch.xlogy(p, p).sum(), None, p.sum() - 1)
    result = minimize(program, [0.3, 0.3, 0.4], bounds=[(0, 1)])
    assert result.fun == pytest.approx(-math.log((-costs).exp().sum()), rel=1e-6)


def test_a_constraint_without_a_gradient_is_named():
    opt = SRDescent([x := variable(3.0)])
    with pytest.warns(UserWarning, match="tensor 1 of the inequality.*no gradient"):
        opt.step(lambda: Constrained(x**2, [x - 9, (x < 5).double() - 0.5]))
