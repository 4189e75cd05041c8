"""CONVERGED is true, on random problems and on those that once misled it."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch

from benchmarks.problems.generated import Generated
from benchmarks.problems.structured import Structured
from torch_srd import L1, L2, Max, MaxAbs, Mean, Min, Status, Sum, minimize

TENSORS = "design", "targets", "start"


@pytest.mark.parametrize("seed", range(300, 342))
def test_a_random_convex_problem(seed):
    problem = Generated.of(seed, most_parameters=40)
    if math.isnan(problem.reference[0]):
        pytest.skip("cvxpy is not sure of the optimum")
    blurred = problem.columns == "collinear" and problem.start.dtype == torch.float32
    verdict = problem.verdict(problem.solve())
    assert verdict == "right" or (blurred and verdict.startswith("STALLED")), str(problem)


def test_a_square_system_that_float32_blurs_gets_no_false_verdict():
    problem = Generated.of(130)
    assert problem.columns == "collinear" and len(problem.design) <= len(problem.start)
    assert problem.verdict(problem.solve()) != "false"


@pytest.mark.parametrize("seed", range(400, 414))
def test_a_random_convex_problem_without_the_compiled_solver(seed):
    problem = Generated.of(seed, most_parameters=20)
    problem = replace(problem, **{k: getattr(problem, k).double() for k in TENSORS})
    result = minimize(problem.pieces, problem.start, problem.objective, solver="numpy")
    assert problem.verdict(result) == "right", str(problem)


def test_a_gradient_whose_square_overflows():
    result = minimize(lambda x: x.exp() - x, [400.0])
    assert result.success and result.fun == pytest.approx(1)


@pytest.mark.parametrize("objective", [L1(), L2(), MaxAbs()], ids=repr)
def test_one_residual_ends_at_its_kink(objective):
    result = minimize(lambda x: x @ torch.arange(1.0, 6).double() - 0.7, np.ones(5), objective)
    assert result.success and result.fun < 1e-12


@pytest.mark.parametrize("tol", [None, 1e-8])
def test_min_leaves_a_tie_whose_first_piece_is_flat(tol):
    wells = lambda x: torch.cat([x**2 + 4, (x - 2) ** 2, (x + 2) ** 2])
    result = minimize(wells, [0.0], Min(), tol=tol)
    assert result.success and result.fun < 1e-12


@pytest.mark.parametrize("size", [299, 302])
def test_raw_columns_take_few_steps_at_any_width(size):
    rng = np.random.default_rng(0)
    a, b = (rng.normal(size=(400, size)) + 3) * 10 ** rng.uniform(-2, 4, size), rng.normal(size=400)
    basis = np.linalg.qr(a)[0]
    a, best = torch.tensor(a), np.linalg.norm(b - basis @ (b @ basis))
    result = minimize(lambda x: a @ x - torch.tensor(b), np.zeros(size), L2(), max_steps=20)
    assert result.success and result.fun == pytest.approx(best, rel=1e-9)


@pytest.mark.parametrize("degree", [8, 10])
@pytest.mark.parametrize("scalar", [True, False])
def test_float32_finds_a_flat_valley_or_makes_no_claim(degree, scalar):
    t = torch.linspace(0, 1, 100)
    a, b = t[:, None] ** torch.arange(degree + 1), (9 * t).sin() + 0.05 * torch.randn(100)
    error = lambda x: (a.double() @ x.double() - b).square().mean()
    best = error(torch.linalg.lstsq(a.double(), b.double()[:, None], driver="gelsd")[0][:, 0])
    pieces = lambda x: (a @ x - b).square().mean() if scalar else (a @ x - b).square()
    result = minimize(pieces, torch.zeros(degree + 1), Mean())
    assert error(result.x) < 1.02 * best or (degree == 10 and result.status is Status.STALLED)


def test_the_last_step_of_a_large_problem_is_bounded():
    # Each entry shrinks by a half, or to zero.
    target, calls = torch.linspace(-1, 1, 600).double(), []
    lasso = lambda x: ((x - target).square().sum(), x)
    count = lambda _, info: calls.append(info.closure_calls)
    result = minimize(lasso, np.ones(600), Sum(Max(), L1()), callback=count)
    expected = target.sign() * (target.abs() - 0.5).clamp(min=0)
    assert result.success and (result.x - expected).abs().max() < 1e-6 and calls[-1] < 60


def test_a_maximum_of_many_squares_ends_at_zero():
    start = np.arange(1.0, 401) * (-1) ** np.arange(400)
    result = minimize(torch.square, start)
    assert result.success and result.fun < 1e-6


@pytest.mark.parametrize("rate", [60.0, 120.0])
def test_a_tiny_entry_with_a_steep_slope_does_not_end_the_run(rate):
    # The best constant for 1 and 3 is 2. The first entry only matters to the last residual.
    targets = torch.tensor([1.0, 3.0, 0.5]).double()
    fit = lambda x: torch.stack([x[1], x[1], math.exp(rate) * x[0]]) - targets
    for start in np.random.default_rng(0).normal(scale=30, size=(5, 2)):
        result = minimize(fit, start, MaxAbs())
        assert result.success and result.fun == pytest.approx(1)


def test_a_steep_column_does_not_hide_the_slope_of_a_flat_one():
    # Meyer's model, which fits exactly. The start is far up its curved valley.
    t = torch.arange(50.0, 126, 5).double()
    model = lambda b: b[0] * (b[1] / (t + b[2])).exp()
    targets = model(torch.tensor([0.0056, 6181, 345]).double())
    result = minimize(lambda b: model(b) - targets, [4e-12, 3e5, 8.3e3], L2(), max_steps=60)
    assert not result.success or result.fun < 1e-6


def test_smoothed_steps_give_way_on_a_large_linear_model():
    rng = np.random.default_rng(0)
    a, b = (rng.normal(size=(900, 560)) + 3) * 10 ** rng.uniform(-2, 4, 560), rng.normal(size=900)
    basis = np.linalg.qr(a)[0]
    a, best = torch.tensor(a), np.mean((b - basis @ (b @ basis)) ** 2)
    squares = lambda x: (a @ x - torch.tensor(b)).square()
    result = minimize(squares, np.zeros(560), Mean(), max_steps=200)
    assert result.success and result.fun == pytest.approx(best, rel=1e-9)


def test_an_ill_conditioned_scalar_takes_no_more_steps_just_above_300_parameters():
    def steps(size):
        stiffness = torch.logspace(0, 4, size).double()
        result = minimize(lambda x: stiffness @ (x - 1).square() + 1, np.zeros(size))
        assert result.success and result.fun == pytest.approx(1, abs=1e-10)
        return result.nit

    assert steps(302) < 1.3 * steps(300)


def test_a_gain_that_float32_cannot_hold_is_no_convergence():
    """The minimum lies far along nearly collinear columns, 2% below where the steps end."""
    problem = Structured.of(40537)
    result = problem.solve()
    assert not result.success or result.fun / problem.scale < 1.08
