import cvxpy as cp
import numpy as np
import pytest
import torch

from benchmarks.problems.convex import translate
from benchmarks.problems.structured import Structured
from torch_srd import L1, L2, ChiSquare, Hinge, Max, Mean, SRDescent, Sum, SumOfNorms, minimize

from ..support import run


def regression(rows=30, size=12):
    rng = np.random.default_rng(0)
    design = rng.normal(size=(rows, size))
    return design, design[:, :3].sum(axis=1) + 0.3 * rng.normal(size=rows)


def test_value_and_gradient():
    pieces = torch.tensor([[3.0, 4.0], [0.0, 0.0], [0.0, -2.0]], requires_grad=True)
    (value := SumOfNorms()(pieces)).backward()
    assert value == 7 and torch.allclose(pieces.grad, torch.tensor([[0.6, 0.8], [0, 0], [0, -1]]))
    assert SumOfNorms()([torch.tensor([1.0, 2.0, 2.0]), torch.tensor([-1.0])]) == 4
    assert SumOfNorms()(torch.tensor([[3e200, 4e200]], dtype=torch.float64)) == pytest.approx(5e200)


@pytest.mark.parametrize("term", [L2(), Max(), Mean(), L1(), Hinge(), SumOfNorms()], ids=repr)
def test_many_like_terms_are_their_sum(term):
    parts = [torch.randn(size, 2, dtype=torch.float64) for size in (1, 3, 2, 5, 1, 4)]
    parts = [part.requires_grad_() for part in parts]
    whole, apart = Sum(*[term] * 6)(parts), sum(map(term, parts))
    assert whole.item() == pytest.approx(apart.item(), rel=1e-14)
    torch.testing.assert_close(torch.autograd.grad(whole, parts), torch.autograd.grad(apart, parts))


@pytest.mark.parametrize("order", [slice(None), slice(1, None), slice(None, None, -1)], ids=str)
def test_a_term_for_each_row_of_one_tensor(order):
    """The geometric median of points in pairs about a centre is that centre."""
    offsets = torch.randn(20, 2, dtype=torch.float64)
    points = torch.cat([torch.zeros(1, 2), offsets, -offsets]) + torch.tensor([1.0, 2.0])
    terms = Sum(*[L2()] * len(range(41)[order]))
    result = minimize(lambda x: tuple(x - points)[order], [5.0, 5.0], terms)
    assert result.success and result.x.tolist() == pytest.approx([1, 2], abs=1e-6)


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32], ids=str)
@pytest.mark.parametrize("width", [1, 3])
def test_an_orthogonal_design_gives_soft_thresholding_with_exact_zeros(width, dtype):
    targets, turn = torch.randn(8, width).to(dtype), torch.linalg.qr(torch.randn(8, 8))[0].to(dtype)
    limit = targets.norm(dim=1).sort()[0][3:5].mean()
    expected = targets * (1 - limit / targets.norm(dim=1, keepdim=True)).clamp(min=0)
    x = torch.randn_like(targets).requires_grad_()
    opt = SRDescent([x], Sum(Max(), SumOfNorms() if width > 1 else L1()))
    run(opt, lambda: ((turn @ (x - targets)).square().sum() / 2, limit * x))
    assert opt.info.status.name == "CONVERGED" and torch.equal(x == 0, expected == 0)
    torch.testing.assert_close(x.detach(), expected, atol=2e-3, rtol=0)


def test_rows_of_a_parameter_that_is_itself_a_view_keep_their_gradient():
    rows = torch.ones(80).view(20, 4).requires_grad_()
    Sum(*[L2()] * 20)(tuple(rows)).backward()
    assert torch.equal(rows.grad, torch.full((20, 4), 0.5))


def test_a_small_level_under_total_variation_is_not_zeroed():
    signal = torch.tensor([1e-9, 1e-9, 1e-9], dtype=torch.float64)
    pieces = lambda x: (((x - signal) * 1e9).square(), 1e9 * x.diff())
    result = minimize(pieces, [1e-9, 2e-9, 3e-9], Sum(Mean(), L1()))
    assert result.success and result.x.tolist() == pytest.approx([1e-9] * 3, rel=1e-6, abs=0)


@pytest.mark.parametrize("risk", [ChiSquare(radius=0.2), L2(), Max()], ids=repr)
def test_a_group_lasso_under_other_risks_agrees_with_cvxpy(risk):
    (design, targets), z = regression(), cp.Variable(12)
    loss = (lambda r: r) if isinstance(risk, L2) else (lambda r: r**2)
    norms = cp.sum(cp.norm(cp.reshape(z, (4, 3), order="C"), axis=1))
    best = cp.Problem(cp.Minimize(translate(risk, loss(design @ z - targets)) + norms))
    a, b = torch.from_numpy(design), torch.from_numpy(targets)
    pieces = lambda x: (loss(a @ x - b), x.view(4, 3))
    result = minimize(pieces, np.zeros(12), Sum(risk, SumOfNorms()))
    assert result.success and result.fun == pytest.approx(best.solve(cp.CLARABEL), rel=1e-7)


@pytest.mark.parametrize("seed", range(24))
def test_random_problems_agree_with_cvxpy(seed):
    problem = Structured.of(seed, 18)
    assert problem.verdict(problem.solve()) == "right", problem
