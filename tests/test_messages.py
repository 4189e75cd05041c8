"""`info.message` says why a run ended, or which method runs and why no quicker one does."""

import pickle

import pytest
import torch
import torch.nn.functional as F
from torch import nn

from tests.support import METHODS, run_until_done, variable
from torch_srd import L1, L2, Constrained, Max, Mean, SRDescent, Status, Sum, group_means, minimize

D = torch.float64


def network(inputs, outputs, width=20, middle=nn.Tanh):
    layers = nn.Linear(inputs, width), middle(), nn.Linear(width, width), nn.Tanh()
    return nn.Sequential(*layers, nn.Linear(width, outputs)).double()


def message(parameters, closure, objective=None, steps=3, **options):
    info = run_until_done(SRDescent(parameters, objective, **options), closure, steps)
    assert info.status is Status.RUNNING
    return info.message


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    "tol, status, words",
    [(1e-6, Status.CONVERGED, "tolerance was met"), (None, Status.CONVERGED, "than rounding")],
)
def test_a_run_that_converges_says_by_which_rule(method, tol, status, words):
    result = minimize(lambda x: (x - 1).square().sum() + 1, [3.0, 2.0], method=method, tol=tol)
    assert result.status is status and words in result.message
    assert result.message == result.info.message


class WrongSlope(torch.autograd.Function):
    forward = staticmethod(lambda ctx, x: x.square().sum() + 1)
    backward = staticmethod(lambda ctx, g: -g * torch.ones(1, dtype=D))


@pytest.mark.parametrize(
    "fn, options, words",
    [
        (lambda x: (x.exp() - 3).square() + 1, {"tol": 1e-30}, "tol=1e-30 was not met"),
        (lambda x: Constrained(x**2, [x - 1, 2 - x]), {}, "constraints are not met"),
        (WrongSlope.apply, {}, "Stalled, because"),
        (lambda x: -x, {}, "no lower bound"),
        (lambda x: x**2, {"lr": 0}, "every lr is 0"),
    ],
)
def test_a_run_that_fails_names_the_cause(fn, options, words):
    result = minimize(fn, [3.0], **options)
    assert result.status in (Status.STALLED, Status.INFEASIBLE) and words in result.message


def test_a_run_that_is_cut_short_also_names_its_method():
    result = minimize(lambda x: (x - 1) ** 4, [3.0, 2.0], max_steps=2)
    assert result.info.message == "Taking quasi-Newton steps."
    assert "max_steps" in result.message and result.message.endswith(result.info.message)


def test_minibatches_and_the_cautious_first_step_are_named():
    net = network(3, 1)
    opt = SRDescent(net.parameters(), Mean())
    messages = []
    for batch in torch.randn(5, 30, 3, dtype=D):
        opt.step(lambda batch=batch: net(batch).square())
        messages.append(opt.info.message)
    assert "first step" in messages[0] and "minibatch steps" in messages[-1]


@pytest.mark.parametrize("squared, steps", [(False, 3), (True, 18)])
def test_a_deeponet_learns_why_it_has_no_gauss_newton_steps(squared, steps):
    branch, trunk = network(5, 8), network(1, 8)
    u, x, y = (torch.randn(shape, dtype=D) for shape in [(30, 5), (40, 1), (30, 40)])
    pieces = lambda: (branch(u) @ trunk(x).T - y) ** (1 + squared)
    parameters = [*branch.parameters(), *trunk.parameters()]
    said = message(parameters, pieces, Mean() if squared else L2(), steps)
    assert "Gauss-Newton steps were passed over" in said and "DeepONet" in said


@pytest.mark.parametrize(
    "width, options, words",
    [
        (20, {}, "Taking Gauss-Newton steps."),
        (260, {}, "too many parameters"),
        (20, {"bounds": (-5, 5)}, "neither bounds"),
        (20, {"gram": "atoms"}, "`gram`"),
    ],
)
def test_residuals_learn_what_keeps_gauss_newton_out(width, options, words):
    net, x = network(1, 1, width), torch.linspace(0, 1, 30, dtype=D)[:, None]
    assert words in message(net.parameters(), lambda: net(x) - (6 * x).sin(), L2(), **options)


def test_a_regression_says_that_gauss_newton_waits():
    net, (x, y) = network(1, 1), torch.randn(2, 200, 1, dtype=D)
    said = message(net.parameters(), lambda: (net(x) - y).square(), Mean())
    assert said.startswith("Taking layer-wise steps;") and "noise" in said


@pytest.mark.parametrize("width", [20, 260])
def test_a_classifier_hears_nothing_of_gauss_newton(width):
    net, x, y = network(4, 3, width), torch.randn(90, 4, dtype=D), torch.arange(90) % 3
    pieces = lambda: group_means(F.cross_entropy(net(x), y, reduction="none"), y)
    assert message(net.parameters(), pieces, Max()) == "Taking layer-wise steps."


def test_the_reason_lasts_and_is_stored(monkeypatch):
    monkeypatch.setattr("torch_srd.problem.point._has_scipy", lambda: False)
    x, noisy = variable(*[0] * 150), torch.randn(150, dtype=D)
    pieces = lambda x: ((x - noisy) ** 4, x.diff() / 100)
    opt = SRDescent([x], Sum(Mean(), L1()))
    assert "SciPy" in run_until_done(opt, lambda: pieces(x), 3).message
    y, other = pickle.loads(pickle.dumps((x, opt)))
    assert other.info.message == opt.info.message
    assert run_until_done(other, lambda: pieces(y), 1).message == opt.info.message
