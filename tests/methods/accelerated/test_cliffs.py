"""A small change to a problem keeps its quick method, and its answer is still the right one."""

import cvxpy as cp
import numpy as np
import pytest
import torch
from torch import nn

from benchmarks.problems import sized
from tests.methods.gauss_newton.test_residuals import Oscillator, network
from tests.support import run, run_until_done
from torch_srd import (
    L1,
    L2,
    AtMost,
    Constrained,
    Max,
    MaxAbs,
    Mean,
    Objective,
    SRDescent,
    Status,
    Sum,
    SumOfNorms,
    minimize,
)
from torch_srd.autodiff.sparse import read_sparse
from torch_srd.methods.accelerated.evidence import Evidence

D = torch.float64


def zeros(*shape):
    return torch.zeros(shape, dtype=D)


@pytest.mark.parametrize("entries", [1, 24, 25, 60])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_sparse_rows_of_any_length_are_read(entries, dtype):
    rng, size = np.random.default_rng(entries), 2000
    matrix = np.zeros((size, size), dtype)
    places = (np.arange(size)[:, None] + np.arange(entries)) % size
    np.put_along_axis(matrix, places, rng.normal(size=places.shape), 1)
    product = lambda directions: (directions.astype(dtype) @ matrix.T).astype(float)
    found, unread = read_sparse(product, size, np.finfo(dtype).eps)
    assert unread.sum() < 0.1 * size
    np.testing.assert_allclose(found.toarray()[~unread], matrix[~unread], rtol=1e-5)


@pytest.mark.parametrize("rows, size", [(30, 2001), (30, 5000), (2200, 2050)])
def test_a_lasso_beyond_the_dense_limit_meets_its_optimality_conditions(rows, size):
    design = torch.randn(rows, size, dtype=D)
    targets = design[:, :4].sum(dim=1) + 0.1 * torch.randn(rows, dtype=D)
    pieces = lambda x: ((design @ x - targets).square(), 0.3 * x)
    result = minimize(pieces, zeros(size), Sum(Mean(), L1()), max_steps=10)
    slope, kept = 2 / rows * (targets - design @ result.x) @ design / 0.3, result.x != 0
    assert result.success and result.info.model == "newton" and 0 < kept.sum() <= rows
    assert slope.abs().max() < 1 + 1e-5
    torch.testing.assert_close(slope[kept], result.x[kept].sign(), atol=1e-5, rtol=0)


@pytest.mark.parametrize("size, lr", [(42_000, 1.0), (400, 0.99), (400, 0.1)])
def test_total_variation_lowers_a_step_by_its_weight(size, lr):
    step = (torch.arange(size) >= size // 2).double()
    pieces = lambda x: ((x - step).square(), 0.1 * x.diff())
    result = minimize(pieces, zeros(size), Sum(Mean(), L1()), lr=lr, max_steps=12)
    assert result.success and result.info.model == "newton"
    torch.testing.assert_close(result.x, 0.1 + 0.8 * step, atol=1e-5, rtol=0)


@pytest.mark.parametrize("size", [100, 101, 1000, 1001])
@pytest.mark.parametrize("objective, order", [(MaxAbs(), "inf"), (L2(), 2)])
def test_a_bounded_fit_takes_few_steps_at_any_size(size, objective, order):
    design, z = torch.randn(12, size, dtype=D), cp.Variable(size)
    targets = 0.04 * size * torch.randn(12, dtype=D)
    goal = cp.Minimize(cp.norm(design.numpy() @ z - targets.numpy(), order))
    best = cp.Problem(goal, [cp.abs(z) <= 0.1]).solve(cp.CLARABEL)
    pieces = lambda x: design @ x - targets
    result = minimize(pieces, zeros(size), objective, bounds=[(-0.1, 0.1)], max_steps=150)
    assert result.success and result.fun == pytest.approx(best, rel=1e-6)


def test_a_square_design_is_not_taken_for_collinear():
    design = torch.linalg.qr(torch.randn(150, 150, dtype=D))[0]
    design[0] = design[1] + 1e-3 * design[0]
    pieces = lambda x: design @ (x - 0.5)
    result = minimize(pieces, zeros(150), L1(), bounds=[(-1, 1)], max_steps=1)
    assert result.info.model == "newton" and result.fun < 1e-9


@pytest.mark.parametrize("size, has_scipy", [(40, True), (320, True), (3000, True), (320, False)])
@pytest.mark.parametrize("norm, width", [(L1(), 1), (SumOfNorms(), 4)])
def test_a_limit_on_a_norm_gives_exact_zeros(size, has_scipy, norm, width, monkeypatch):
    monkeypatch.setattr("torch_srd.problem.point._has_scipy", lambda: has_scipy)
    targets = torch.randn(size // width, width, dtype=D)
    lengths = targets.norm(dim=1, keepdim=True)
    threshold = lengths.sort(dim=0).values[len(lengths) * 3 // 4 :][:2].mean()
    expected = targets * (1 - threshold / lengths).clamp(min=0)
    limit = expected.norm(dim=1).sum()
    pieces = lambda x: Constrained((x - targets).square(), AtMost(norm, x, limit))
    result = minimize(pieces, 0 * targets, Mean(), max_steps=200)
    assert result.success and torch.equal(result.x == 0, expected == 0)
    torch.testing.assert_close(result.x, expected, atol=1e-5, rtol=0)


def test_derivatives_are_read_again_when_the_data_changes():
    x, targets = zeros(200).requires_grad_(), torch.linspace(-2, 2, 200, dtype=D)
    opt = SRDescent([x], Sum(Max(), L1()), batches="full")
    for scale in (1.0, 0.5):
        pieces = lambda s=scale: ((x - targets).square().sum() / 2 / s, s * x)
        assert run(opt, pieces).model == "newton"
        torch.testing.assert_close(x.detach(), nn.functional.softshrink(targets, scale**2))


def test_the_evidence_keeps_few_bundles_alive(monkeypatch):
    note, counts = Evidence.note, []

    def counting(evidence, direction):
        met, held = note(evidence, direction), evidence.directions
        counts.append((len(held), len({id(each.rows) for each in held if len(each.rows) > 1})))
        return met

    monkeypatch.setattr(Evidence, "note", counting)
    problem = sized.lasso(30, 2500)
    opt = SRDescent(problem.parameters, problem.objective, gram="atoms")
    while not opt.done and max(counts, default=(0, 0))[0] <= 15:
        opt.step(problem.closure)
    directions, bundles = np.max(counts, axis=0)
    assert directions > 15 and 0 < bundles < 10


def test_the_largest_sharpe_ratio_under_limits_agrees_with_cvxpy():
    rng, size = np.random.default_rng(1), 120
    returns = rng.normal(size=(100, 3)) @ rng.normal(size=(3, size)) * 0.006
    returns += rng.normal(size=(100, size)) * 0.015 + 4e-4
    mean, covariance = returns.mean(axis=0), np.cov(returns.T) + 1e-6 * np.eye(size)
    sectors, z = np.eye(5)[np.arange(size) % 5].T, cp.Variable(size, nonneg=True)
    # Shares in any units, scaled to a fixed return, make the problem convex.
    limits = [1e3 * mean @ z == 1, z <= 0.08 * cp.sum(z), sectors @ z <= 0.22 * cp.sum(z)]
    risk = cp.Problem(cp.Minimize(1e6 * cp.quad_form(z, covariance)), limits).solve(cp.CLARABEL)
    m, s, a = map(torch.tensor, (mean, covariance, sectors))
    pieces = lambda w: Constrained(-(m @ w) / (w @ s @ w).sqrt(), a @ w - 0.22, w.sum() - 1)
    result = minimize(pieces, [1 / size] * size, bounds=[(0, 0.08)], max_steps=150)
    assert -result.fun == pytest.approx(risk**-0.5, rel=1e-4)


class Pinball(Objective):
    levels = torch.tensor([0.2, 0.5, 0.8], dtype=D)

    def value(self, pieces):
        pieces = pieces.view(-1, 3)
        return torch.maximum(self.levels * pieces, (self.levels - 1) * pieces).sum()


def test_a_users_objective_under_many_constraints_agrees_with_cvxpy():
    rng, b, levels = np.random.default_rng(0), cp.Variable((4, 3)), Pinball.levels.numpy()
    x = np.c_[np.ones(80), rng.normal(size=(80, 3))]
    y = (x @ rng.normal(size=4) + rng.standard_t(3, 80))[:, None]
    loss = cp.sum(cp.maximum((y - x @ b) @ np.diag(levels), (y - x @ b) @ np.diag(levels - 1)))
    best = cp.Problem(cp.Minimize(loss), [cp.diff(x @ b, axis=1) >= 1]).solve(cp.CLARABEL)
    x, y = torch.tensor(x), torch.tensor(y)
    pieces = lambda b: Constrained(y - x @ b, 1 - (x @ b).diff(dim=1))
    result = minimize(pieces, zeros(4, 3), Pinball(), max_steps=100)
    assert result.success and result.fun == pytest.approx(best, rel=1e-6)


@pytest.mark.parametrize("unit", [1e-3, 1e3])
def test_gauss_newton_steps_are_as_quick_in_any_units(unit):
    errors = []
    for scale in (1.0, unit):
        torch.manual_seed(0)
        net, x = network(), torch.linspace(0, 1, 60, dtype=D)[:, None]
        with torch.no_grad():
            net[0].weight /= scale
        pieces = lambda net=net, x=x, scale=scale: net(scale * x) - (6 * x[:, 0]).sin()
        errors.append(run(SRDescent(net.parameters(), L2()), pieces, 25).value)
    assert errors[0] < 2e-3 and errors[1] < 10 * errors[0]


def test_gauss_newton_steps_fit_inputs_that_saturate_the_network():
    net, x = network(), torch.linspace(0, 1000, 100, dtype=D)[:, None]
    y = (0.006 * x[:, 0]).sin()
    assert run(SRDescent(net.parameters(), L2()), lambda: net(x) - y, 100).value < 0.25 * y.norm()


PENALTIES = {
    "L1 in the loss": (Max(), lambda r, w: r.square().mean() + 1e-9 * w.abs().sum()),
    "L2 in the loss": (Max(), lambda r, w: r.square().mean() + 1e-9 * w.square().sum()),
    "L1 as a term": (Sum(Mean(), L1()), lambda r, w: (r.square(), 1e-9 * w)),
}


@pytest.mark.parametrize("form", PENALTIES)
def test_gauss_newton_steps_survive_a_small_penalty(form):
    problem, (objective, pieces) = Oscillator(), PENALTIES[form]
    weights = lambda: nn.utils.parameters_to_vector(problem.net.parameters())
    opt = SRDescent(problem.net.parameters(), objective)
    info = run_until_done(opt, lambda: pieces(torch.cat(problem.both()), weights()), 25)
    assert info.model == "gauss-newton" and info.status is Status.RUNNING
    assert problem.error() < 1e-4
