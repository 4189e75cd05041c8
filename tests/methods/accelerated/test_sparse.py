import copy

import cvxpy as cp
import numpy as np
import pytest
import torch

from benchmarks.problems.chained import chained
from torch_srd import (
    L1,
    AtMost,
    Constrained,
    Max,
    Mean,
    SRDescent,
    Status,
    Sum,
    SumOfNorms,
    minimize,
)
from torch_srd.autodiff.sparse import read_sparse

from ...support import run

SIZE = 320
PROBLEMS = {problem.name: problem for problem in chained(SIZE)}


@pytest.mark.parametrize("seed", range(3))
def test_a_sparse_matrix_is_read_from_few_products(seed):
    rng, counts = np.random.default_rng(seed), []
    matrix = rng.choice([-1.0, 1.0], (300, 900)) * (rng.random((300, 900)) < 0.003)
    matrix[7] = 1
    found, dense = read_sparse(lambda d: counts.append(len(d)) or d @ matrix.T, 900, 2e-16)
    # Each row that is left costs one product more.
    assert dense[7] and sum(counts) + dense.sum() < 200
    assert np.array_equal(found.toarray(), matrix * ~dense[:, None])


@pytest.mark.parametrize("name", ["MAXQ", "chained CB3 I", "active faces", "chained crescent II"])
def test_chained_problems_reach_their_published_optimum(name):
    problem = PROBLEMS[name]
    x = problem.start.clone().requires_grad_()
    info = run(SRDescent([x], problem.objective), lambda: problem.pieces(x), 70)
    assert info.status is Status.CONVERGED and info.model == "newton"
    assert info.value == pytest.approx(problem.optimum, rel=1e-9, abs=1e-9)


def test_a_run_among_hidden_kinks_ends_when_it_no_longer_gains():
    problem = PROBLEMS["chained LQ"]
    result = minimize(lambda x: problem.pieces(x).amax(dim=1).sum(), problem.start, max_steps=1500)
    assert result.status is Status.STALLED
    assert result.fun == pytest.approx(problem.optimum, rel=1e-4)


@pytest.mark.parametrize(("dtype", "high"), [(torch.float64, 0.5), (torch.float32, None)])
def test_total_variation_agrees_with_cvxpy(dtype, high):
    image, z = np.random.default_rng(0).normal(size=(18, 18)), cp.Variable((18, 18))
    slopes = [cp.vec(s, "C") for s in (cp.diff(z, axis=0)[:, :-1], cp.diff(z, axis=1)[:-1])]
    goal = cp.sum_squares(z - image) / 2 + 0.3 * cp.sum(cp.norm(cp.vstack(slopes), axis=0))
    best = cp.Problem(cp.Minimize(goal), [z <= high] if high else []).solve(cp.CLARABEL)
    noisy = torch.tensor(image, dtype=dtype)

    def pieces(x):
        slopes = torch.stack([x.diff(dim=0)[:, :-1], x.diff(dim=1)[:-1]], dim=2)
        return (x - noisy).square().sum() / 2, 0.3 * slopes

    bounds = [(None, high)] if high else None
    result = minimize(pieces, 0 * noisy, Sum(Max(), SumOfNorms()), bounds=bounds)
    assert result.success and result.nit < 5 and result.fun == pytest.approx(best, rel=1e-6)


@pytest.mark.parametrize("form", ["term", "limit", "without SciPy"])
def test_an_orthogonal_lasso_is_soft_thresholding(form, monkeypatch):
    monkeypatch.setattr("torch_srd.problem.point._has_scipy", lambda: form != "without SciPy")
    turn = torch.linalg.qr(torch.randn(SIZE, SIZE, dtype=torch.float64))[0]
    targets = torch.linspace(-2.2, 2.3, SIZE, dtype=torch.float64)
    expected = torch.nn.functional.softshrink(targets, 2.0)
    losses = lambda x: (turn @ (x - targets)).square() * (SIZE / 2)
    if form == "limit":
        limited = lambda x: Constrained(losses(x), AtMost(L1(), x, expected.abs().sum()))
        result = minimize(limited, 0 * targets, Mean())
    else:
        result = minimize(lambda x: (losses(x), 2 * x), 0 * targets, Sum(Mean(), L1()))
    assert result.success and (result.info.model == "newton") == (form != "without SciPy")
    assert torch.equal(result.x == 0, expected == 0)
    torch.testing.assert_close(result.x, expected, atol=1e-5, rtol=0)


def test_the_order_of_the_parameters_does_not_matter():
    problem, order = PROBLEMS["chained LQ"], torch.randperm(SIZE)
    result = minimize(lambda x: problem.pieces(x[order]), problem.start, problem.objective)
    assert result.success and result.info.model == "newton"
    assert result.fun == pytest.approx(problem.optimum, rel=1e-9)


def test_a_run_resumes_exactly():
    problem = PROBLEMS["chained LQ"]
    x = problem.start.clone().requires_grad_()
    run(opt := SRDescent([x], problem.objective), lambda: problem.pieces(x), 2)
    y = x.detach().clone().requires_grad_()
    (other := SRDescent([y], problem.objective)).load_state_dict(copy.deepcopy(opt.state_dict()))
    run(opt, lambda: problem.pieces(x), 2)
    run(other, lambda: problem.pieces(y), 2)
    assert opt.info.model == "newton" and torch.equal(x, y)


def test_an_unbounded_problem_does_not_converge():
    pieces = lambda x: (-x.sum(), x.diff())
    result = minimize(pieces, np.zeros(SIZE), Sum(Max(), L1()), max_steps=12)
    assert not result.success and result.fun < -1e9
