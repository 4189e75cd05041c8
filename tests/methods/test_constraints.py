"""Constraints, against cvxpy, closed forms and published optima."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
import torch
import torch.nn.functional as F
from torch import nn

from benchmarks.problems.convex import translate
from benchmarks.problems.hock_schittkowski import PROGRAMS
from tests.support import run_until_done, untouched, variable
from torch_srd import (
    KL,
    L1,
    L2,
    ChiSquare,
    Chunked,
    Constrained,
    CVaR,
    Marginal,
    Max,
    MaxAbs,
    Mean,
    Min,
    Spectral,
    SRDescent,
    Status,
    Weighted,
    group_means,
    log_to_tensorboard,
    minimize,
)

RNG = np.random.default_rng(0)
A, B, C = RNG.normal(size=(30, 6)), RNG.normal(size=30), RNG.normal(size=(8, 6))
OBJECTIVES = [Max(), MaxAbs(), Mean(), L1(), L2(), CVaR(0.3), KL(radius=0.2), ChiSquare(penalty=1)]


@pytest.mark.parametrize("objective", [*OBJECTIVES, Spectral.extremile(2)], ids=repr)
@pytest.mark.parametrize("scaled", [False, True])
def test_a_convex_program_agrees_with_cvxpy(objective, scaled):
    loss = (lambda r: r) if isinstance(objective, (MaxAbs, L1, L2)) else (lambda r: r**2)
    z = cp.Variable(6)
    rules = [C @ z <= 0.6, cp.sum_squares(z) <= 0.4, cp.sum(z) == 1, z >= -0.02]
    best = cp.Problem(cp.Minimize(translate(objective, loss(A @ z - B))), rules).solve(cp.CLARABEL)
    a, b, c = map(torch.tensor, (A, B, C))
    units = torch.logspace(-6, 6, 8).double() if scaled else 1

    def program(x):
        limits = [units * (c @ x - 0.6), x @ x - 0.4]
        return Constrained(loss(a @ x - b), limits, (1e-5 if scaled else 1) * (x.sum() - 1))

    result = minimize(program, np.full(6, 3.0), objective, bounds=[(-0.02, None)] * 6)
    assert result.success and result.fun == pytest.approx(best, rel=1e-6)
    assert (c @ result.x).max() <= 0.6 + 1e-9 and abs(result.x.sum() - 1) <= 1e-9


@pytest.mark.parametrize("seed", range(6))
def test_a_divergence_in_a_box_with_many_constraints(seed):
    rng, z = np.random.default_rng(seed), cp.Variable(50)
    a, b, c = rng.normal(size=(120, 50)), 3 * rng.normal(size=120), rng.normal(size=(40, 50))
    objective = ChiSquare(radius=0.3)
    goal = cp.Minimize(translate(objective, (a @ z - b) ** 2))
    best = cp.Problem(goal, [c @ z <= 0.5, z >= -0.1, z <= 1]).solve(cp.CLARABEL)
    a, b, c = map(torch.tensor, (a, b, c))
    program = lambda x: Constrained((a @ x - b) ** 2, c @ x - 0.5)
    result = minimize(program, rng.normal(size=50), objective, bounds=[(-0.1, 1)] * 50)
    assert result.success and result.fun == pytest.approx(best, rel=1e-6)


@pytest.mark.parametrize("program", PROGRAMS, ids=lambda p: str(p.number))
def test_hock_and_schittkowski(program):
    result = program.solve()
    assert result.success and program.is_solved(result.fun, result.info.violation)


def test_a_probe_does_not_leave_a_minimum_for_where_f_outruns_the_prices():
    (program,) = (p for p in PROGRAMS if p.number == 56)
    for shift in np.random.default_rng(0).normal(scale=1e-6, size=(25, 7)):
        result = replace(program, start=list(program.start + shift)).solve()
        assert result.success and program.is_solved(result.fun, result.info.violation)
        assert result.nit < 100


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_prices_from_a_steep_start_do_not_drown_the_objective(dtype):
    circle = lambda x: Constrained((5 * x.sum()).exp() + x.sum(), None, x @ x - 1)
    result = minimize(circle, torch.tensor([5.0, 2.0], dtype=dtype))
    assert result.success and result.fun == pytest.approx(np.exp(-5 * 2**0.5) - 2**0.5, rel=1e-4)


def test_slopes_from_a_steep_start_do_not_hide_a_violation():
    steep = lambda x: Constrained((x + 1).square(), None, x.exp() - 2)
    result = minimize(steep, torch.tensor([20.0]))
    assert result.success and result.x.item() == pytest.approx(np.log(2), rel=1e-4)


@pytest.mark.parametrize("gram", ["auto", "atoms"])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_the_report(gram, dtype):
    # The Lagrangian's gradient is 2(x − 2) + (λ₀ − λ₁, μ). At (1, 3) it is 0 for λ₀ = 2 = −μ.
    x = variable(5.0, 5.0, dtype=dtype)
    opt = SRDescent([x], gram=gram)
    closure = lambda: Constrained((x - 2).square().sum(), [x[0] - 1, -x[0] - 9], x[1] - 3)
    assert opt.step(closure) == 18
    assert opt.info.value == pytest.approx((x - 2).square().sum().item())
    assert opt.info.violation == pytest.approx(max(x[0].item() - 1, abs(x[1].item() - 3)), abs=1e-6)
    info = run_until_done(opt, closure)
    assert info.status is Status.CONVERGED and info.weights.shape == ()
    assert info.multipliers.tolist() == pytest.approx([2, 0, -2], abs=1e-3)


@pytest.mark.parametrize(
    "rules, violation",
    [
        (lambda x: ([x - 1, 2 - x], None), 0.5),
        (lambda x: (x @ x + 1, None), 1.0),
        (lambda x: (None, [x[0] + x[1] - 1, x[0] + x[1] + 1]), 1.0),
    ],
)
def test_an_infeasible_problem_says_so(rules, violation):
    result = minimize(lambda x: Constrained((x - 5).square().sum(), *rules(x)), [3.0, -1.0])
    assert result.status is Status.INFEASIBLE and not result.success
    assert violation - 1e-6 <= result.info.violation <= 2 * violation + 1e-6


@pytest.mark.parametrize("other, dtype", [(1e5, torch.float32), (1e12, torch.float64)])
def test_a_large_parameter_excuses_no_other_ones_violation(other, dtype):
    rules = lambda x: Constrained((x[0] / other - 1) ** 2 + x[1] ** 2, [0.5 - x[1], x[1]])
    assert minimize(rules, torch.tensor([other, 0], dtype=dtype)).status is Status.INFEASIBLE


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("total", [1e-9, 3e4, 1e6, 1e12])
@pytest.mark.parametrize("start", [0.0, 1.0])
def test_a_budget_of_any_size_is_met(start, total, dtype):
    budget = lambda x: Constrained(x.square(), None, x.sum() - total)
    result = minimize(budget, torch.full((3,), start * min(total, 1), dtype=dtype), Mean())
    assert result.success and result.x.tolist() == pytest.approx([total / 3] * 3, rel=1e-3, abs=0)


@pytest.mark.parametrize("tol, dtype", [(0, torch.float64), (1e-9, torch.float32)])
def test_a_tolerance_below_rounding_is_not_infeasibility(tol, dtype):
    root = lambda x: Constrained((x - 3).square(), None, x.square() - 2)
    result = minimize(root, torch.ones(1, dtype=dtype), tol=tol)
    assert result.status is Status.STALLED and result.x.item() == pytest.approx(2**0.5)


@pytest.mark.parametrize(
    "program, least",
    [
        (lambda x: Constrained(x[0] ** 2 + 2 * x[1] ** 2, None, x @ x - 1), 1),
        (lambda x: Constrained(x @ x, 1 - x[0] * x[1]), 2),
        (lambda x: Constrained(x @ x, 1 + x[0] * x[1]), 2),
    ],
)
def test_a_start_at_a_peak_or_saddle_of_the_violation(program, least):
    result = minimize(program, [0.0, 0.0])
    assert result.success and result.fun == pytest.approx(least)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("square", [lambda x: (x - 1) ** 2, lambda x: x * x - 2 * x + 1])
def test_a_constraint_that_one_point_meets_is_not_infeasible(square, dtype):
    result = minimize(lambda x: Constrained(x, square(x)), torch.tensor([3.0], dtype=dtype))
    assert result.status is not Status.INFEASIBLE and result.x.item() == pytest.approx(1, abs=5e-3)


def test_a_chunk_with_no_samples_left():
    x, chunks = variable(0.0), [([1.0, 3.0], [1, 1]), ([7.0, 9.0], [0, 0])]
    fit = lambda chunk: Constrained(Weighted((x - torch.tensor(chunk[0])) ** 2, chunk[1]), x - 1.5)
    info = run_until_done(SRDescent([x], Mean()), Chunked(fit, chunks))
    assert info.status is Status.CONVERGED and info.value == pytest.approx(1.25)


def test_a_constraint_against_a_bound_is_infeasible():
    result = minimize(lambda x: Constrained(x**2, 2 - x), [0.0], bounds=[(-1, 1)])
    assert result.status is Status.INFEASIBLE and result.x.item() == pytest.approx(1)


def test_a_kink_inside_a_constraint():
    target = torch.tensor([2.0, 1.5, 0.1]).double()
    ball = lambda x: Constrained((x - target).square().sum(), x.abs().sum() - 1)
    result = minimize(ball, [3.0, -1, 2])
    assert result.x.tolist() == pytest.approx([0.75, 0.25, 0], abs=1e-5)
    assert result.info.violation < 1e-9 and result.status is not Status.INFEASIBLE


def test_an_objective_that_outruns_any_price_is_held_back():
    result = minimize(lambda x: Constrained(-(x**6).sum(), x.square() - 1), [0.9, 0.1])
    assert result.success and result.fun == pytest.approx(-2)


def test_a_marginal_function_under_a_constraint():
    # The norm, as a maximum over the unit ball, is least at the half-plane's nearest point.
    norm = Marginal(lambda c, y: c @ y, lambda c, y: y @ y - 1, start=[0.0, 0.0])
    result = minimize(lambda x: Constrained(x, 2 - x.sum()), [3.0, 0.0], norm)
    assert result.fun == pytest.approx(2**0.5, rel=1e-5) and result.info.violation < 1e-6


def test_the_lowest_of_two_wells():
    wells = lambda x: Constrained(torch.stack([x @ x, (x - 9) @ (x - 9)]), 2 - x.sum())
    result = minimize(wells, [3.0, 0.0], Min())
    assert result.success and result.x.tolist() == pytest.approx([1, 1], abs=1e-6)


class Fairness:
    """A small group's loss (w + 1)² may be at most 1.44, so w ends at 0.2."""

    x, groups = torch.tensor([1.0, -1]).double().repeat(100), (torch.arange(200) < 40).long()
    y = x * (1 - 2 * groups)

    def __init__(self):
        self.w = variable(2.0)

    def __call__(self, rows):
        losses = (self.w * self.x[rows] - self.y[rows]) ** 2
        return Constrained(losses, (group_means(losses, self.groups[rows]) - 1.44) / 2)


def test_a_limit_on_each_group_over_chunks():
    fit = Fairness()
    closure = Chunked(fit, torch.arange(200).split(30))
    info = run_until_done(SRDescent([fit.w], Mean()), closure)
    # The mean's slope there is 1.6 (w − 1) + 0.4 (w + 1) = −0.8, and the constraint's is 1.2.
    assert info.status is Status.CONVERGED and fit.w.item() == pytest.approx(0.2)
    assert info.multipliers.tolist() == pytest.approx([0, 0.8 / 1.2], abs=1e-6)


@pytest.mark.parametrize("size", [4, 32])
def test_a_limit_on_each_group_on_minibatches(size):
    fit = Fairness()
    opt = SRDescent([fit.w], Mean())
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(opt, 800)
    for rows in torch.randint(200, (800, size)):
        opt.step(lambda rows=rows: fit(rows))
        schedule.step()
    assert opt.info.minibatch and fit.w.item() == pytest.approx(0.2, abs=0.03)


def test_a_limit_on_each_group_of_a_network():
    x, groups = torch.randn(400, 10), (torch.arange(400) < 40).long()
    y = ((x[:, 0] + torch.randn(400) > 0) ^ groups.bool()).long()
    model = nn.Sequential(nn.Linear(10, 30), nn.Tanh(), nn.Linear(30, 2))
    losses = lambda: F.cross_entropy(model(x), y, reduction="none")
    opt = SRDescent(model.parameters(), Mean(), weight_decay=0.01)
    closure = lambda: Constrained(own := losses(), group_means(own, groups) - 0.4)
    # The steps keep inside the limits long before the end.
    assert run_until_done(opt, closure, 15).violation == 0
    # Left alone, the small group's loss ends near 0.6.
    info = run_until_done(opt, closure, 1000)
    assert info.status is Status.CONVERGED and info.violation < 1e-6
    assert group_means(losses(), groups)[1].item() == pytest.approx(0.4, abs=1e-5)


def test_tensorboard_shows_the_violation_and_the_multipliers():
    class Writer(dict):
        add_scalar = add_histogram = lambda self, tag, value, _: self.update({tag: value})

    x, writer = variable(5.0), Writer()
    opt = SRDescent([x])
    log_to_tensorboard(opt, writer)
    run_until_done(opt, lambda: Constrained(x**2, 1 - x))
    assert writer["srd/violation"] < 1e-12 and writer["srd_multiplier/0"] == pytest.approx(2)


@pytest.mark.parametrize(
    "result, error, message",
    [
        (
            lambda x: Constrained(x, [x, x * torch.nan]),
            ValueError,
            "inequality constraint 2 is nan",
        ),
        (lambda x: Constrained(x, x, x / 0), ValueError, " ?equality constraint 0 is inf"),
        (lambda x: Constrained(x, x <= 1), TypeError, "write a - b"),
        (lambda x: Constrained(x, None, 1.0), TypeError, "equalities must be"),
        (lambda x: [Constrained(x, x)], TypeError, "whole result"),
        (lambda x: Constrained(x[:0], x), ValueError, "no pieces"),
    ],
)
def test_bad_constraints(result, error, message):
    x = variable(3.0, 4.0)
    opt = SRDescent([x])
    opt.step(lambda: Constrained(x**2, 1 - x))
    with untouched(opt), pytest.raises(error, match=message):
        opt.step(lambda: result(x))


def test_the_printed_methods_refuse_constraints_and_bounds():
    x = variable(3.0)
    with pytest.raises(ValueError, match="'basic' cannot take constraints"):
        SRDescent([x], method="basic").step(lambda: Constrained(x**2, 1 - x))
    with pytest.raises(ValueError, match="'adaptive' cannot take bounds"):
        SRDescent([x], method="adaptive", bounds=(0, 1))


def test_chunks_refuse_a_constraint_that_cannot_be_merged():
    x = variable(3.0, 4.0)
    squared = lambda _: Constrained(x**2, group_means(x, [0, 1]).square() - 1)
    with pytest.raises(ValueError, match="minus or times constants"):
        SRDescent([x]).step(Chunked(squared, [0, 1]))
