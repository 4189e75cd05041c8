"""G(x, ε): subgradient regularization, the paper's other constructions, and hidden kinks."""

import math
from dataclasses import replace

import cvxpy as cp
import pytest
import torch

from benchmarks.problems import (
    cvxpy_optimum,
    max_of_quadratics,
    min_of_quadratics,
    regression,
)
from benchmarks.problems.convex import translate
from tests.support import METHODS, run, solve, untouched, variable
from torch_srd import (
    KL,
    L1,
    L2,
    Bundle,
    ChiSquare,
    CVaR,
    Goldstein,
    Hinge,
    Max,
    MaxAbs,
    Min,
    Moreau,
    SRDescent,
    Status,
    TopK,
    group_means,
)


def regularized_direction(objective, values, jacobian, epsilon, **options):
    x = torch.zeros(jacobian.shape[1], dtype=torch.float64, requires_grad=True)
    opt = SRDescent([x], objective, method="basic", initial_epsilon=epsilon, **options)
    opt.step(lambda: values + jacobian @ x)
    assert opt.info.epsilon == epsilon
    return opt.info.weights @ jacobian


@pytest.mark.parametrize(
    "objective",
    [Max(), MaxAbs(), L1(), L2(), Hinge(), CVaR(0.3), TopK(3), ChiSquare(0.5), KL(penalty=0.3)],
    ids=repr,
)
@pytest.mark.parametrize("epsilon", [0.05, 2.0])
def test_the_direction_is_the_prox_linear_step(objective, epsilon):
    values, jacobian = torch.randn(12).double(), torch.randn(12, 4).double()
    d = cp.Variable(4)
    model = translate(objective, values.numpy() + jacobian.numpy() @ d)
    tight = {"tol_gap_abs": 1e-11, "tol_gap_rel": 1e-11, "tol_feas": 1e-11}
    cp.Problem(cp.Minimize(model + cp.sum_squares(d) / (2 * epsilon))).solve(cp.CLARABEL, **tight)
    for gram in "jacobian", "atoms":
        found = regularized_direction(objective, values, jacobian, epsilon, gram=gram)
        assert (-epsilon * found).numpy() == pytest.approx(d.value, abs=2e-5), gram


def test_the_direction_tends_to_the_least_norm_subgradient():
    # Three pieces tie, and the hull of their gradients is nearest 0 at (0, 2).
    jacobian = torch.tensor([[5.0, 2], [-5, 2], [2, 3], [0, -1]]).double()
    values = torch.tensor([0, 0, 0, -0.1]).double()
    found = [regularized_direction(Max(), values, jacobian, e) for e in (1, 0.1, 0.03, 1e-3, 1e-8)]
    errors = [(g - torch.tensor([0, 2])).norm().item() for g in found]
    assert errors[0] > errors[1] > errors[2] > 0.1 and max(errors[3:]) < 1e-9


def test_min_flips_the_sign():
    # y minimises 0.1·y₂ + (y₁ − y₂)²/2, so y₁ − y₂ = 0.05.
    values, jacobian = torch.tensor([0, 0.1]).double(), torch.tensor([[1.0], [-1.0]]).double()
    assert regularized_direction(Min(), values, jacobian, 1.0).item() == pytest.approx(0.05)


@pytest.mark.parametrize("method", METHODS)
def test_min_of_quadratics(method):
    # Square matrices are too ill-conditioned for a quick run without a metric.
    problem = min_of_quadratics(30, 5, seed=1, rows=30 if method == "accelerated" else 90)
    assert solve(problem, method=method, tol=1e-6)[1].value < 1e-8


@pytest.mark.parametrize("count", [4, 10, 20])
def test_adaptive_converges_linearly_on_max_of_quadratics(count):
    problem = max_of_quadratics(20, count, seed=0)
    x = problem.start.clone().requires_grad_()
    opt, steps = SRDescent([x], method="adaptive"), []
    for level in (1e-4, 1e-8, 1e-12):
        while opt.step(lambda: problem.pieces(x)) > level:
            assert not opt.done and opt.info.step < 500
        steps.append(opt.info.step)
    assert steps[2] - steps[1] <= 1.5 * (steps[1] - steps[0]) + 3


def kinked(x):
    return (x[0] - 1).abs() + 2 * (x[0] + x[1]).abs() + x.square().sum() / 4


@pytest.mark.parametrize(
    "method, oracle", [("basic", "goldstein"), ("adaptive", "bundle"), ("basic", "moreau")]
)
def test_oracles_need_only_a_scalar_loss(method, oracle):
    x, draws = variable(3.0, 2.0), torch.get_rng_state()
    info = run(SRDescent([x], method=method, oracle=oracle, tol=1e-5), lambda: kinked(x))
    assert info.status is Status.CONVERGED and info.value == pytest.approx(0.5, abs=1e-4)
    assert torch.equal(draws, torch.get_rng_state())


@pytest.mark.parametrize(
    "oracle, epsilon, expected",
    [
        # For f = |x| at 1: G is 1 − ε, 1/ε once ε > 1, and 1 until the ball reaches the kink.
        (Bundle(accuracy=1e-4), 0.25, 0.75),
        (Moreau(), 1.6, 0.625),
        (Moreau(weak_convexity=0.25), 1.6, 0.625),
        (Goldstein(samples=50), 0.9, 1.0),
    ],
)
def test_oracles_against_closed_forms(oracle, epsilon, expected):
    x = variable(1.0)
    opt = SRDescent([x], method="basic", oracle=oracle, initial_epsilon=epsilon)
    opt.step(x.abs)
    assert opt.info.epsilon == epsilon
    assert opt.info.stationarity == pytest.approx(expected, rel=1e-3)


def test_goldstein_is_seeded():
    ends = []
    for seed in (0, 0, 1):
        x = variable(3.0, 2.0)
        run(SRDescent([x], method="basic", oracle=Goldstein(seed=seed)), lambda x=x: kinked(x), 3)
        ends.append(x.tolist())
    assert ends[0] == ends[1] != ends[2]


def test_a_users_own_oracle_with_a_frozen_group():
    a, b = variable(3.0), variable(2.0)
    groups = [{"params": [a]}, {"params": [b], "lr": 0}]
    opt = SRDescent(groups, method="basic", oracle=lambda f, x, epsilon: f(x)[1])
    info = run(opt, lambda: (a - b).cosh())
    assert info.status is Status.CONVERGED and (a.item(), b.item()) == pytest.approx((2, 2))


def test_mistakes_with_oracles():
    x = variable(3.0)
    with pytest.raises(ValueError, match='needs method="basic"'):
        SRDescent([x], oracle="moreau")
    opt = SRDescent([x], method="basic", oracle=lambda f, x, epsilon: x * math.nan)
    with untouched(opt), pytest.raises(ValueError, match="finite vector"):
        opt.step(x.abs)


@pytest.mark.parametrize("objective", [L1(), MaxAbs(), CVaR(0.2)], ids=repr)
def test_the_default_method_gets_through_hidden_kinks(objective):
    loss = "absolute" if isinstance(objective, CVaR) else "residual"
    problem = regression("diabetes", objective, loss)
    _, info = solve(
        replace(problem, pieces=lambda x: objective(problem.pieces(x)), objective=Max())
    )
    assert info.status is not Status.RUNNING
    assert info.value == pytest.approx(cvxpy_optimum("diabetes", objective, loss), rel=1e-5)


@pytest.mark.parametrize("seed", range(3))
def test_hidden_kinks_inside_several_pieces(seed):
    torch.manual_seed(seed)
    a, b, groups = torch.randn(60, 5).double(), torch.randn(60).double(), torch.arange(60) % 3
    z = cp.Variable(5)
    means = [cp.norm1(a[groups == g].numpy() @ z - b[groups == g].numpy()) / 20 for g in range(3)]
    least, x = cp.Problem(cp.Minimize(cp.maximum(*means))).solve(cp.CLARABEL), variable(*[0.0] * 5)
    info = run(SRDescent([x]), lambda: group_means((a @ x - b).abs(), groups))
    assert info.status is not Status.RUNNING and info.value == pytest.approx(least, rel=1e-5)
