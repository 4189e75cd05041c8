"""Gauss-Newton steps, judged by the error against known solutions."""

import copy

import pytest
import torch
import torch.nn.functional as F
from torch import nn

from tests.support import flat, run, run_until_done, untouched
from torch_srd import L1, L2, Constrained, CVaR, MaxAbs, Mean, SRDescent, Status, Sum


def network(inputs=1, dtype=torch.float64):
    layers = nn.Linear(inputs, 16), nn.Tanh(), nn.Linear(16, 16), nn.Tanh(), nn.Linear(16, 1)
    return nn.Sequential(*layers, nn.Flatten(0)).to(dtype)


class Oscillator:
    """u'' + 4u = 0 with u(±1) = ±sin 2, whose solution is sin 2x."""

    def __init__(self, dtype=torch.float64):
        self.net, self.grid = network(dtype=dtype), torch.linspace(-1, 1, 40, dtype=dtype)[:, None]
        self.x = self.grid.clone().requires_grad_()

    def inside(self):
        slope = lambda y: torch.autograd.grad(y.sum(), self.x, create_graph=True)[0][:, 0]
        return slope(slope(u := self.net(self.x))) + 4 * u

    def ends(self):
        return self.errors()[[0, -1]]

    def both(self):
        return [self.inside(), self.ends()]

    def errors(self):
        return self.net(self.grid) - (2 * self.grid[:, 0]).sin()

    def error(self):
        return self.errors().abs().max().item()


FORMS = {
    "L2": (L2(), Oscillator.both),
    "MaxAbs": (MaxAbs(), Oscillator.both),
    "L1": (L1(), Oscillator.both),
    "a sum": (Sum(L2(), MaxAbs()), Oscillator.both),
    "CVaR": (CVaR(0.3), lambda p: flat(p.both()) ** 2),
    "a scalar": (Mean(), lambda p: sum(part.square().mean() for part in p.both())),
    "equalities": (Mean(), lambda p: Constrained(p.inside() ** 2, equalities=p.ends())),
    "inequalities": (L2(), lambda p: Constrained(p.inside(), [p.ends(), -p.ends()])),
}


@pytest.mark.parametrize("form", FORMS)
def test_each_objective_solves_an_equation(form):
    problem, (objective, pieces) = Oscillator(), FORMS[form]
    opt = SRDescent(problem.net.parameters(), objective)
    info = (run_until_done if "equalities" in form else run)(opt, lambda: pieces(problem), 32)
    assert info.model == "gauss-newton" and info.gradients == "layers" and problem.error() < 1e-5


@pytest.mark.parametrize("dtype, accuracy", [(torch.float32, 2e-5), (torch.float64, 1e-8)])
def test_it_ends_by_itself_near_the_dtypes_rounding(dtype, accuracy):
    problem = Oscillator(dtype)
    info = run(SRDescent(problem.net.parameters(), L2()), problem.both, 150)
    assert info.status is Status.CONVERGED and problem.error() < accuracy
    assert info.gap == info.value and info.stationarity == 0


def test_a_tolerance_ends_it_sooner():
    problem = Oscillator()
    info = run(SRDescent(problem.net.parameters(), L2(), tol=1e-3), problem.both, 40)
    assert info.status is Status.CONVERGED and 1e-6 < info.value <= 1e-3


def test_residuals_that_cannot_vanish_end_at_their_least_norm():
    """The values at 1 cannot be both 1 and −1, nor that at 0 both 2 and at most 0."""
    net, x = network(), torch.tensor([[1.0], [1.0], [0.0], [-1.0]]).double()
    closure = lambda: Constrained(
        net(x[:3]) - torch.tensor([1, -1, 2]), net(x[2:3]), net(x[3:]) - 5
    )
    info = run_until_done(SRDescent(net.parameters(), L2()), closure, 100)
    assert info.status is Status.CONVERGED and info.value == pytest.approx(6**0.5)
    assert info.violation < 1e-9
    assert info.multipliers.tolist() == pytest.approx([2 / 6**0.5, 0], abs=1e-5)


def test_weight_decay_and_frozen_layers():
    problem = Oscillator()
    (first, *others), before = problem.net.parameters(), problem.net[0].weight.clone()
    opt = SRDescent(
        [{"params": [first], "lr": 0}, {"params": others}], Mean(), weight_decay=1e-3, tol=1e-3
    )
    info = run(opt, lambda: flat(problem.both()) ** 2, 100)
    loss = (
        flat(problem.both()).square().mean() + 5e-4 * flat(problem.net.parameters()).square().sum()
    )
    assert torch.equal(first, before) and info.value == pytest.approx(loss.item())
    assert flat(torch.autograd.grad(loss, others)).norm() < 1e-3


def test_many_points_are_sketched():
    net, x = network(), torch.linspace(-1, 1, 2500).double()[:, None]
    info = run(SRDescent(net.parameters(), L2()), lambda: net(x) - (3 * x[:, 0]).sin(), 22)
    assert info.model == "gauss-newton" and info.value / len(x) ** 0.5 < 1e-4


@pytest.mark.parametrize("noise, model", [(0.0, "gauss-newton"), (0.3, "layer-wise")])
def test_a_regression_gets_these_steps_only_without_noise(noise, model):
    net, x = network(2), torch.rand(200, 2).double()
    y = (3 * x[:, 0]).sin() * x[:, 1] + noise * torch.randn(200)
    info = run(SRDescent(net.parameters(), Mean()), lambda: F.mse_loss(net(x), y), 25)
    assert info.model == model and info.value < noise**2 + 1e-6


def test_points_that_are_drawn_anew_keep_the_pace():
    problem = Oscillator()
    opt = SRDescent(problem.net.parameters(), L2())
    for step in range(36):
        if step % 3 == 0:
            problem.x = (2 * torch.rand(40 + step, 1).double() - 1).requires_grad_()
        opt.step(problem.both)
    assert opt.info.model == "gauss-newton" and problem.error() < 1e-5


def test_resuming_is_exact_and_an_error_loses_nothing():
    problem, (objective, pieces) = Oscillator(), FORMS["equalities"]
    opt = SRDescent(problem.net.parameters(), objective)
    run_until_done(opt, lambda: pieces(problem), 6)
    twin = copy.deepcopy(problem)
    resumed = SRDescent(twin.net.parameters(), objective)
    resumed.load_state_dict(copy.deepcopy(opt.state_dict()))
    calls = iter([pieces])
    with untouched(opt), pytest.raises(StopIteration):
        opt.step(lambda: next(calls)(problem))
    run_until_done(opt, lambda: pieces(problem), 3)
    run_until_done(resumed, lambda: pieces(twin), 3)
    assert torch.equal(flat(problem.net.parameters()), flat(twin.net.parameters()))
