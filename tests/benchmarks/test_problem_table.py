"""The stored optima are right, judged by SciPy alone: no optimizer of ours runs here."""

import math

import numpy as np
import pytest
import torch
from scipy.linalg import block_diag
from scipy.optimize import linprog, minimize

from benchmarks.problems import (
    AWKWARD,
    MINIMAX,
    breast_cancer,
    chebyshev_rosenbrock,
    cvxpy_optimum,
    diabetes,
    digits,
    max_of_quadratics,
    randhie,
    regression,
)
from torch_srd import L1, CVaR, Max, MaxAbs, Mean, Sum

TABLE = [*MINIMAX, *AWKWARD, max_of_quadratics(8, 6, seed=0), chebyshev_rosenbrock(4)]
CLOSED_FORMS = [problem for problem in TABLE if problem.minimiser is not None]
COMPUTED = [problem for problem in TABLE if problem.minimiser is None]


def each(problems):
    return pytest.mark.parametrize("problem", problems, ids=lambda problem: problem.name)


def terms(problem, x):
    """Pair each term of the objective with its pieces."""
    pieces = problem.pieces(x)
    if isinstance(problem.objective, Sum):
        return [(term, part.reshape(-1)) for term, part in zip(problem.objective.terms, pieces)]
    return [(problem.objective, pieces.reshape(-1))]


def flat_pieces(problem, x):
    return torch.cat([part for _, part in terms(problem, x)])


def jacobian(problem, x):
    return torch.autograd.functional.jacobian(
        lambda x: flat_pieces(problem, x), x, vectorize=True
    ).numpy()


def term_epigraph(objective, m):
    """Return (cost, A, B) such that h(c) is the least cost·t subject to A t >= B c."""
    eye, ones = np.eye(m), np.ones((m, 1))
    if type(objective) is Max:
        return np.ones(1), ones, eye
    if type(objective) is MaxAbs:
        return np.ones(1), np.vstack([ones, ones]), np.vstack([eye, -eye])
    if type(objective) is Mean:
        return np.ones(1), np.ones((1, 1)), ones.T / m
    if type(objective) is L1:
        return np.ones(m), np.vstack([eye, eye]), np.vstack([eye, -eye])
    assert type(objective) is CVaR
    cost = np.append(1, np.full(m, 1 / (objective.alpha * m)))
    return cost, np.block([[ones, eye], [0 * ones, eye]]), np.vstack([eye, 0 * eye])


def epigraph(problem):
    forms = [term_epigraph(term, len(part)) for term, part in terms(problem, problem.start)]
    costs, lefts, rights = zip(*forms)
    return np.concatenate(costs), block_diag(*lefts), block_diag(*rights)


def linearised_minimum(problem, x, radius):
    """Minimise the objective of the linearised pieces over a box. Radius 0 gives its value."""
    cost, left, right = epigraph(problem)
    result = linprog(
        np.append(np.zeros(len(x)), cost),
        A_ub=np.hstack([right @ jacobian(problem, x), -left]),
        b_ub=-right @ flat_pieces(problem, x).numpy(),
        bounds=[(-radius, radius)] * len(x) + [(None, None)] * len(cost),
    )
    assert result.success, result.message
    return result.fun


def slsqp_optimum(problem):
    """Minimise a Max or MaxAbs problem from its start, and return the value at the last point."""
    _, _, signs = epigraph(problem)

    def values(z):
        return signs @ problem.pieces(torch.tensor(z[:-1])).numpy()

    def slack_jacobian(z):
        slopes = signs @ jacobian(problem, torch.tensor(z[:-1]))
        return np.column_stack([-slopes, np.ones(len(signs))])

    z = np.append(problem.start.numpy(), 0)
    # A failed line search can end a run a few digits short, so restart once from there.
    for _ in range(2):
        z[-1] = values(z).max()
        z = minimize(
            lambda z: z[-1],
            z,
            jac=lambda z: np.eye(len(z))[-1],
            constraints={"type": "ineq", "fun": lambda z: z[-1] - values(z), "jac": slack_jacobian},
            method="SLSQP",
            options={"ftol": 1e-15, "maxiter": 80},
        ).x
    return values(z).max()


def test_names_are_unique():
    assert len({problem.name for problem in TABLE}) == len(TABLE)


@each(MINIMAX)
def test_minimax_problems_are_small(problem):
    assert type(problem.objective) in (Max, MaxAbs)
    assert 2 <= len(problem.start) <= 20
    assert len(problem.pieces(problem.start)) <= 60


@each(TABLE)
def test_pieces_are_finite_at_the_start_and_follow_its_dtype(problem):
    assert problem.start.dtype == torch.float64 and problem.start.dim() == 1
    double, single = (flat_pieces(problem, x) for x in (problem.start, problem.start.float()))
    assert (double.dtype, single.dtype) == (torch.float64, torch.float32)
    assert double.isfinite().all()
    assert np.isfinite(jacobian(problem, problem.start.float())).all()
    assert (single - double).abs().max() <= 1e-2 * double.abs().max()


@each(CLOSED_FORMS)
def test_closed_form_minimiser_attains_the_optimum_and_is_stationary(problem):
    for radius in (0, 1):
        least = linearised_minimum(problem, problem.minimiser, radius)
        assert least == pytest.approx(problem.optimum, rel=1e-11, abs=1e-11)


@each(COMPUTED)
def test_slsqp_reaches_the_stored_optimum(problem):
    assert slsqp_optimum(problem) == pytest.approx(problem.optimum, rel=1e-9, abs=1e-11)


def test_max_of_quadratics_has_the_degeneracy_of_the_paper():
    problem = max_of_quadratics(20, 9, seed=1)
    slopes = jacobian(problem, problem.minimiser)
    convex = np.linalg.svd(slopes[:4].T)[2][-1]
    assert np.abs(convex @ slopes[:4]).max() < 1e-12
    assert (convex / convex.sum() > 0).all()
    assert np.linalg.matrix_rank(slopes[1:] - slopes[0]) == 7


@pytest.mark.parametrize(
    "make", [lambda seed: max_of_quadratics(5, 4, seed), lambda seed: chebyshev_rosenbrock(5, seed)]
)
def test_the_seed_decides_the_problem(make):
    first, again, other = (flat_pieces(p, p.start) for p in map(make, (0, 0, 1)))
    assert torch.equal(first, again) and not torch.equal(first, other)


def test_chebyshev_rosenbrock_starts_where_table_2_does():
    assert chebyshev_rosenbrock(3).start.tolist() == [-0.5, 0.5, -0.5]


@pytest.mark.parametrize("load", [digits, diabetes, randhie, breast_cancer])
def test_features_are_standardised(load):
    features, targets = load()
    assert features.dtype == torch.float64 and targets.shape == features.shape[:1]
    spread = features.std(0, correction=0)
    assert features.mean(0).abs().max() < 1e-10
    assert ((spread == 0) | ((spread - 1).abs() < 1e-10)).all()


@pytest.mark.parametrize("objective", [MaxAbs(), L1()])
def test_cvxpy_agrees_with_a_linear_program(objective):
    problem = regression("diabetes", objective, "residual")
    assert math.isnan(problem.optimum)
    expected = linearised_minimum(problem, problem.start, radius=math.inf)
    assert cvxpy_optimum("diabetes", objective, "residual") == pytest.approx(expected, rel=1e-8)


def test_cvxpy_agrees_with_least_squares():
    problem = regression("diabetes", Mean(), "squared")
    features, targets = diabetes()
    weights = torch.linalg.lstsq(features, targets).solution
    # Centred data leave the intercept at zero.
    expected = problem.pieces(torch.cat([weights, torch.zeros(1)])).mean().item()
    assert cvxpy_optimum("diabetes", Mean(), "squared") == pytest.approx(expected, rel=1e-8)


@pytest.mark.parametrize(("alpha", "limit"), [(1.0, Mean()), (1e-3, Max())])
def test_cvxpy_cvar_spans_mean_to_max(alpha, limit):
    expected = cvxpy_optimum("diabetes", limit, "absolute")
    assert cvxpy_optimum("diabetes", CVaR(alpha), "absolute") == pytest.approx(expected, rel=1e-8)


def test_cvxpy_refuses_an_unbounded_problem():
    with pytest.raises(RuntimeError, match="unbounded"):
        cvxpy_optimum("diabetes", Max(), "residual")
