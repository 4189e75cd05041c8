"""Every convex objective against cvxpy: its value, its weights, and training with it."""

import math
from functools import cache

import cvxpy as cp
import numpy as np
import pytest
import torch

from benchmarks.problems import diabetes
from benchmarks.problems.convex import translate
from tests.support import METHODS, run
from torch_srd import (
    KL,
    L1,
    L2,
    ChiSquare,
    CVaR,
    Hinge,
    Max,
    MaxAbs,
    MaxEigenvalue,
    Mean,
    Min,
    Objective,
    PhiDivergence,
    Spectral,
    SRDescent,
    Status,
    Sum,
    TopK,
    minimize,
)
from torch_srd.models.semidefinite import Semidefinite
from torch_srd.objectives.terms.composite import Binder
from torch_srd.pieces.layout import Layout


class Huber(Objective):
    def value(self, pieces):
        return torch.nn.functional.huber_loss(pieces, torch.zeros_like(pieces), reduction="sum")


class Pinball(Objective):
    def maximiser(self, pieces):
        return torch.where(pieces > 0, 0.75, -0.25)


def bound(objective, *shape):
    return Binder().bind(objective, Layout((shape,)), decay=False)


def in_cvxpy(objective, pieces):
    if isinstance(objective, Sum):
        return sum(in_cvxpy(*pair) for pair in zip(objective.terms, pieces))
    if isinstance(objective, Huber):
        return cp.sum(cp.huber(pieces)) / 2
    if isinstance(objective, Pinball):
        return cp.sum(cp.maximum(0.75 * pieces, -0.25 * pieces))
    return translate(ChiSquare(0.3) if isinstance(objective, PhiDivergence) else objective, pieces)


@pytest.mark.parametrize(
    "objective",
    [Max(), MaxAbs(), Mean(), L1(), L2(), Hinge(), TopK(3), Huber(), Pinball()]
    + [CVaR(alpha) for alpha in (0.01, 0.25, 0.37, 1)],
    ids=repr,
)
@pytest.mark.parametrize("seed", range(4))
def test_value_and_weights_agree_with_cvxpy(objective, seed):
    torch.manual_seed(seed)
    pieces, free = torch.randn(4 + 3 * seed).double().requires_grad_(), cp.Variable(4 + 3 * seed)
    pinned = free == pieces.detach().numpy()
    expected = cp.Problem(cp.Minimize(in_cvxpy(objective, free)), [pinned]).solve(cp.CLARABEL)
    value = objective(pieces.view(1, -1))
    assert value.item() == pytest.approx(expected, abs=1e-6)
    assert torch.autograd.grad(value, pieces)[0].numpy() == pytest.approx(
        -pinned.dual_value, abs=1e-4
    )


def test_objectives_are_callable_in_any_precision():
    losses = torch.tensor([3.0, 1, 2, -math.inf])
    assert CVaR(0.5)(losses.requires_grad_()).item() == 2.5
    assert Min()([losses[0], losses[1:3]]).dtype == torch.float32
    assert TopK(9)(losses[:3].bfloat16()).item() == 2
    assert Max()(losses * math.nan).isnan()


# Each objective with the pieces, of the residuals r and the coefficients w, that it suits.
squared, plain = lambda r, w: r**2, lambda r, w: r
TRAINING = {
    "top k": (TopK(20), squared),
    "l2": (L2(), plain),
    "hinge": (Hinge(), lambda r, w: (r**2 - 0.5) / 10),
    "chi-square ball": (ChiSquare(0.3), squared),
    "chi-square penalty": (ChiSquare(penalty=1.0), squared),
    "chi-square both": (ChiSquare(2.0, 0.1), squared),
    "kl ball": (KL(0.5), squared),
    "kl penalty": (KL(penalty=1.0), squared),
    "kl both": (KL(0.2, 0.1), squared),
    "phi": (PhiDivergence(lambda t: (t - 1) ** 2 / 2, 0.3), squared),
    "extremile": (Spectral.extremile(2.5), squared),
    "exponential": (Spectral.exponential(3.0), squared),
    "huber": (Huber(), plain),
    "pinball": (Pinball(), plain),
    "square-root lasso": (Sum(L2(), L1()), lambda r, w: (r, 2 * w)),
    "group lasso at zero": (Sum(Mean(), L2()), lambda r, w: (r**2, 2 * w[:4])),
    "three terms": (Sum(MaxAbs(), Sum(CVaR(0.5), L1())), lambda r, w: (r, r**2, 0.1 * w)),
}


def rows_for(name, method):
    """Sorting costs cvxpy m² variables, and the printed methods solve every subproblem in full."""
    return 30 if method != "accelerated" else 60 if name in ("extremile", "exponential") else 100


@cache
def optimum(name, rows, columns):
    (objective, pieces), (x, y), w = TRAINING[name], diabetes(), cp.Variable(columns)
    residuals = x[:rows, :columns].numpy() @ w - y[:rows].numpy()
    return cp.Problem(cp.Minimize(in_cvxpy(objective, pieces(residuals, w)))).solve(cp.CLARABEL)


@pytest.mark.parametrize(
    "name, method, gram",
    [(name, "accelerated", gram) for name in TRAINING for gram in ("auto", "atoms")]
    # The paper's two methods share their subproblems, so they take turns. The two dearest
    # divergences take the same route there as the other four.
    + [
        (name, METHODS[1 + index % 2], "auto")
        for index, name in enumerate(TRAINING)
        if name not in ("kl both", "phi")
    ],
)
def test_regression_reaches_cvxpys_optimum(name, method, gram):
    (objective, pieces), (x, y) = TRAINING[name], diabetes()
    rows, columns = rows_for(name, method), 10 if method == "accelerated" else 3
    w = torch.zeros(columns, dtype=torch.float64, requires_grad=True)
    opt = SRDescent([w], objective, method=method, gram=gram)
    info = run(opt, lambda: pieces(x[:rows, :columns] @ w - y[:rows], w))
    assert info.status is Status.CONVERGED
    assert info.value == pytest.approx(optimum(name, rows, columns), rel=1e-6)


@pytest.mark.parametrize("name", ["top k", "chi-square penalty", "kl ball", "extremile", "huber"])
def test_minibatches_come_close(name):
    (objective, pieces), (x, y) = TRAINING[name], diabetes()
    w = torch.ones(10, dtype=torch.float64, requires_grad=True)
    opt = SRDescent([w], objective)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(opt, 400)
    for rows in torch.randint(442, (400, 442)):
        opt.step(lambda rows=rows: pieces(x[rows] @ w - y[rows], w))
        schedule.step()
    best = minimize(lambda w: pieces(x @ w - y, w), w, objective).fun
    assert objective(pieces(x @ w - y, w)) < 1.02 * best


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("seed", range(3))
def test_the_lovasz_number_of_the_five_cycle(method, seed):
    def matrix(x):
        edges = torch.diag(x).roll(1, dims=1)
        return 1 + edges + edges.T

    torch.manual_seed(seed)
    result = minimize(matrix, torch.randn(5).double(), MaxEigenvalue(), method=method)
    assert result.success and result.fun == pytest.approx(math.sqrt(5), abs=1e-7)
    assert result.info.weights.trace() == pytest.approx(1)
    assert torch.linalg.matrix_rank(result.info.weights, atol=1e-3) == 3


@pytest.mark.parametrize(
    "size, count, gram",
    [(*shape, gram) for shape in [(5, 4), (7, 6), (16, 4)] for gram in ("auto", "atoms")]
    + [(12, 25, "auto")],
)
def test_max_eigenvalue_matches_an_sdp_solver(size, count, gram):
    family = torch.randn(count + 1, size, size).double()
    family = family + family.mT
    family -= torch.eye(size) * family.diagonal(dim1=1, dim2=2).mean(dim=1)[:, None, None]
    z = cp.Variable(count)
    affine = family[0].numpy() + sum(z[i] * family[1 + i].numpy() for i in range(count))
    expected = cp.Problem(cp.Minimize(cp.lambda_max(affine))).solve(cp.CLARABEL)
    matrix = lambda x: family[0] + torch.tensordot(x, family[1:], 1)
    result = minimize(matrix, np.zeros(count), MaxEigenvalue(), gram=gram, max_steps=3000)
    assert result.success and result.fun == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("epsilon", [0.03, 1.0, 30.0])
def test_an_eigenvalues_subproblem_matches_an_sdp_solver(epsilon):
    rng = np.random.default_rng(0)
    values, rows, u = rng.normal(size=25), rng.normal(size=(25, 4)), cp.Variable(4)
    matrix = cp.reshape(values + rows @ u, (5, 5), order="C")
    model = cp.lambda_max((matrix + matrix.T) / 2) + cp.sum_squares(u) / (2 * epsilon)
    best = cp.Problem(cp.Minimize(model)).solve(cp.CLARABEL)
    solver = Semidefinite(bound(MaxEigenvalue(), 5, 5), slice(0, 25), rows)
    u.value = np.zeros(4)
    gain = model.value - best
    u.value, weights = solver.solve(values, epsilon)
    assert model.value - best < 1e-3 * gain
    weights = weights.reshape(5, 5)
    assert weights.trace() == pytest.approx(1) and np.linalg.eigvalsh(weights)[0] > -1e-12


@pytest.mark.parametrize(
    "matrix, message", [(torch.ones(4), "square"), (torch.ones(3, 3).tril(), "symmetric")]
)
def test_max_eigenvalue_refuses_other_matrices(matrix, message):
    with pytest.raises(ValueError, match=message):
        minimize(lambda x: x * matrix, [1.0], MaxEigenvalue())


@pytest.mark.parametrize("method", METHODS)
def test_min_inside_a_sum(method):
    # From 3 the nearer well is (x − 4)², and with |x| the minimum is at 3.5.
    pieces = lambda x: (torch.cat([(x - 4) ** 2, (x + 4) ** 2]), x)
    result = minimize(pieces, [3.0], Sum(Min(), L1()), method=method)
    assert result.success and result.x.item() == pytest.approx(3.5)


@pytest.mark.parametrize("objective", [MaxEigenvalue(), L2(), Huber()], ids=repr)
def test_a_plane_from_huge_pieces_stays_below_the_objective(objective):
    composite = bound(objective, 4, 4)
    for _ in range(20):
        matrix = torch.randn(4, 4).double()
        near = (matrix + matrix.T).flatten().numpy()
        far = 1e17 * near
        weights = composite.maximiser(far)
        penalty = composite.penalty_of_maximiser(weights, far, composite.value(far))
        assert weights @ near - penalty <= composite.value(near) + 1e-12
