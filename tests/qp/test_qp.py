"""`solve_qp` against a duality gap computed here, and against other solvers."""

import sys
from functools import cache, partial

import cvxpy as cp
import numpy as np
import pytest

from torch_srd import qp
from torch_srd.qp import DenseGram, FactoredGram, WeightSet, check_solver
from torch_srd.qp.direct import load_kernel

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

KINDS = ["simplex", "capped", "box", "product"]
FORMS = {"dense": lambda factor: DenseGram(factor @ factor.T), "factored": FactoredGram}


@pytest.fixture(params=["auto", "numpy"])
def solve_qp(request):
    assert load_kernel() is not None, "the dev extra has Numba, so auto is the compiled solver"
    return partial(qp.solve_qp, solver=request.param)


def make_polytope(kind, m, rng):
    if kind == "simplex":
        return WeightSet.simplex(m)
    if kind == "capped":
        count = rng.choice([rng.integers(1, m + 1), rng.uniform(1, m)])
        return WeightSet(np.zeros(m), np.full(m, 1 / count), ((0, m, 1.0),))
    if kind == "box":
        return WeightSet(np.full(m, rng.choice([-1.0, 0.0])), np.ones(m))
    if kind == "fixed":
        return WeightSet(np.full(m, 1 / m), np.full(m, 1 / m))
    sizes = np.diff(np.unique([0, m, *rng.integers(0, m, 4)]))
    kinds = rng.choice(["simplex", "capped", "box", "fixed"], len(sizes))
    return WeightSet.product([make_polytope(k, int(size), rng) for k, size in zip(kinds, sizes)])


def awkward_data(m, rank, rng):
    """A factor, values and epsilon, with a random few of the traits that break solvers."""
    factor, values = rng.normal(size=(m, rank)), rng.normal(size=m)
    if rng.random() < 0.3:  # exact ties
        factor, values = factor.round(), values.round()
    if rng.random() < 0.3:  # nearly parallel rows
        factor = factor * 10 ** rng.uniform(-10, -1) + rng.normal(size=rank)
    if rng.random() < 0.3:  # rows of very different lengths
        factor *= 10 ** rng.uniform(-5, 5, (m, 1))
    if rng.random() < 0.3:  # duplicate, opposite and zero rows
        rows = rng.integers(0, 1 + m // 3, m)
        factor, values = factor[rows] * rng.choice([1, 1, -1, 0], (m, 1)), values[rows]
    if rng.random() < 0.3:  # values that differ in their last digits
        values = 1 + values * 10 ** rng.uniform(-16, -5)
    scale = 10 ** rng.uniform(-9, 6)
    return factor, scale * values, scale * 10 ** (rng.choice([4, 20]) * rng.uniform(-1, 1))


def best_vertex(polytope, slope):
    vertex = np.where(slope > 0, polytope.upper, polytope.lower)
    for start, stop, total in polytope.sums:
        vertex[start:stop] = polytope.lower[start:stop]
        left = total - vertex[start:stop].sum()
        for i in start + np.argsort(-slope[start:stop]):
            rise = min(left, polytope.upper[i] - polytope.lower[i])
            vertex[i] += rise
            if not (left := left - rise):
                break
    return vertex


def assert_feasible(polytope, y):
    assert (polytope.lower <= y).all() and (y <= polytope.upper).all()
    for start, stop, total in polytope.sums:
        assert y[start:stop].sum() == pytest.approx(total, abs=1e-14, rel=0)


def assert_optimal(factor, values, epsilon, polytope, y, tolerance=1e-12):
    """The duality gap is small beside the terms of the rows involved, not just the largest row."""
    assert_feasible(polytope, y)
    values = values.copy()
    for start, stop, _ in polytope.sums:
        values[start:stop] -= values[start + y[start:stop].argmax()]
    slope = values - epsilon * (factor @ (y @ factor))
    vertex = best_vertex(polytope, slope)
    norms = np.linalg.norm(factor, axis=1)
    # The offset keeps the scale from vanishing when all the weight is on a zero row.
    terms = np.abs(values) + epsilon * norms * (norms @ (np.abs(y) + 1e-30))
    assert slope @ (vertex - y) <= tolerance * (terms @ (np.abs(vertex) + np.abs(y)))


def check_cold_and_warm(solve_qp, form, factor, values, epsilon, polytope, rng):
    gram, m = FORMS[form](factor), len(values)
    y = solve_qp(gram, values, epsilon, polytope)
    assert_optimal(factor, values, epsilon, polytope, y)

    values = values * (1 + 1e-3 * rng.normal(size=m))
    vertices = [best_vertex(polytope, rng.normal(size=m)) for _ in range(4)]
    for start in (y, np.clip(np.mean(vertices, 0), polytope.lower, polytope.upper)):
        start.flags.writeable = False
        warm = solve_qp(gram, values, 2 * epsilon, polytope, start)
        assert_optimal(factor, values, 2 * epsilon, polytope, warm)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("kind", KINDS)
def test_small_awkward_problems_are_solved_to_rounding(kind, form, solve_qp):
    for seed in range(120):
        rng = np.random.default_rng(seed)
        m = int(rng.integers(1, 50))
        data = awkward_data(m, int(rng.integers(1, m + 1)), rng)
        check_cold_and_warm(solve_qp, form, *data, make_polytope(kind, m, rng), rng)


@pytest.mark.parametrize(
    ("form", "m", "rank"), [("dense", 250, 120), ("factored", 300, 40), ("factored", 3000, 5)]
)
@pytest.mark.parametrize("kind", KINDS)
def test_large_awkward_problems_are_solved_to_rounding(kind, form, m, rank, solve_qp):
    for seed in range(5):
        rng = np.random.default_rng(seed)
        check_cold_and_warm(
            solve_qp, form, *awkward_data(m, rank, rng), make_polytope(kind, m, rng), rng
        )


@pytest.mark.parametrize("epsilon", [1e-4, 1.0, 1e4])
@pytest.mark.parametrize("kind", ["capped", "box"])
def test_regression_on_counts_with_thousands_of_tied_rows(kind, epsilon, solve_qp):
    rng = np.random.default_rng(0)
    factor = np.c_[rng.integers(0, 3, (8000, 4)), np.ones(8000)]
    values = rng.poisson(1.0, 8000) - 1.0
    check_cold_and_warm(
        solve_qp, "factored", factor, values, epsilon, make_polytope(kind, 8000, rng), rng
    )


def test_a_growing_bundle_of_cuts_with_very_different_norms(solve_qp):
    rng = np.random.default_rng(0)
    cuts = (rng.normal(size=8) + 1e-4 * rng.normal(size=(80, 8))) * rng.choice([-1, 1], (80, 1))
    cuts *= 10 ** rng.uniform(-4, 5, (80, 1))
    values, y = -(10 ** rng.uniform(-14, -6, 80)), np.ones(1)
    for m in range(2, 81):
        gram, simplex = DenseGram(cuts[:m] @ cuts[:m].T), WeightSet.simplex(m)
        y = solve_qp(gram, values[:m], 1.0, simplex, np.append(y, 0.0))
        assert_optimal(cuts[:m], values[:m], 1.0, simplex, y)


def test_values_that_differ_in_the_last_bit_decide_the_weights(solve_qp):
    bit = np.finfo(float).eps
    y = solve_qp(DenseGram(np.eye(2)), np.array([1.0, 1 + bit]), 2 * bit, WeightSet.simplex(2))
    np.testing.assert_allclose(y, [0.25, 0.75], rtol=1e-14)


def test_a_tiny_weight_on_a_long_row_is_accurate(solve_qp):
    y = solve_qp(FactoredGram(np.array([[1e12], [-1.0]])), np.zeros(2), 1.0, WeightSet.simplex(2))
    np.testing.assert_allclose(y, np.array([1, 1e12]) / (1 + 1e12), rtol=1e-14)


@pytest.mark.parametrize("kind", KINDS)
def test_a_gram_matrix_rounded_to_float32_is_solved_to_its_own_accuracy(kind, solve_qp):
    for seed in range(20):
        rng = np.random.default_rng(seed)
        factor, values = rng.normal(size=(30, 4)), 1e-7 * rng.normal(size=30)
        polytope = make_polytope(kind, 30, rng)
        y = solve_qp(DenseGram((factor @ factor.T).astype(np.float32)), values, 1.0, polytope)
        assert_optimal(factor, values, 1.0, polytope, y, tolerance=1e-7)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("size", "epsilon"), [(0.0, 1.0), (1.0, 0.0), (1e-150, 1e-10)])
def test_without_curvature_the_answer_is_the_best_vertex(kind, size, epsilon, solve_qp):
    rng = np.random.default_rng(0)
    polytope, values = make_polytope(kind, 40, rng), rng.normal(size=40)
    start = polytope.maximiser(-values)
    y = solve_qp(FactoredGram(size * rng.normal(size=(40, 3))), values, epsilon, polytope, start)
    np.testing.assert_allclose(y, best_vertex(polytope, values), atol=1e-14)


@pytest.mark.parametrize("kind", KINDS)
def test_overflowing_data_still_give_a_feasible_point(kind, solve_qp):
    rng = np.random.default_rng(0)
    polytope, gram = make_polytope(kind, 40, rng), FactoredGram(1e100 * rng.normal(size=(40, 3)))
    assert_feasible(polytope, solve_qp(gram, rng.normal(size=40), 1e200, polytope))


@cache
def solved_by_cvxpy(kind, seed):
    rng, x = np.random.default_rng(seed), cp.Variable(25)
    factor, values = rng.normal(size=(25, 6)), rng.normal(size=25)
    polytope = make_polytope(kind, 25, rng)
    constraints = [x >= polytope.lower, x <= np.minimum(polytope.upper, 2.0)]
    constraints += [cp.sum(x[start:stop]) == total for start, stop, total in polytope.sums]
    objective = cp.Maximize(values @ x - 0.35 * cp.sum_squares(factor.T @ x))
    cp.Problem(objective, constraints).solve(cp.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-11)
    return factor, values, polytope, x.value


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("kind", KINDS)
def test_agrees_with_cvxpy_and_qpth(kind, form, monkeypatch, solve_qp):
    monkeypatch.delattr("torch_srd.qp.qpth_backend.solve_directly")  # qpth gets no help
    for seed in range(3):
        factor, values, polytope, by_cvxpy = solved_by_cvxpy(kind, seed)
        gram = FORMS[form](factor)
        y = solve_qp(gram, values, 0.7, polytope)

        by_qpth = solve_qp(gram, values, 0.7, polytope, solver="qpth")
        assert_feasible(polytope, by_qpth)
        np.testing.assert_allclose(by_qpth, y, atol=1e-6)

        np.testing.assert_allclose(by_cvxpy, y, atol=1e-6)


def test_a_wrong_answer_from_qpth_is_put_right(monkeypatch):
    monkeypatch.setattr("torch_srd.qp.qpth_backend._run_qpth", lambda _, slope, *rest: 0 * slope)
    y = qp.solve_qp(
        DenseGram(np.eye(2)), np.array([1.0, 0]), 2.0, WeightSet.simplex(2), solver="qpth"
    )
    np.testing.assert_allclose(y, [0.75, 0.25], rtol=1e-14)


@pytest.mark.parametrize("solver", ["auto", "numpy", "qpth"])
def test_a_polytope_of_one_point(solver):
    full = WeightSet(np.zeros(3), np.full(3, 1 / 3), ((0, 3, 1.0),))
    polytope = WeightSet.product([full, WeightSet.simplex(1), WeightSet([2.0], [2.0])])
    y = qp.solve_qp(DenseGram(np.eye(5)), np.arange(5.0), 1.0, polytope, solver=solver)
    np.testing.assert_allclose(y, [1 / 3, 1 / 3, 1 / 3, 1, 2], rtol=1e-15)


def test_polytopes_are_immutable():
    with pytest.raises(ValueError, match="read-only"):
        WeightSet.simplex(3).lower[0] = 1.0
    with pytest.raises(AttributeError):
        WeightSet.simplex(3).sums = ()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([0, 0], [1]), "one length"),
        (([], []), "nonempty"),
        (([2], [1]), "at most upper"),
        (([0], [np.inf]), "only inside a range"),
        (([0, 0], [1, 1], [(0, 2, 3)]), "cannot sum to 3"),
        (([0, 0], [1, 1], [(0, 2, 1), (1, 2, 1)]), "disjoint"),
    ],
)
def test_bad_polytopes_are_rejected(arguments, message):
    with pytest.raises(ValueError, match=message):
        WeightSet(*arguments)


def test_mismatched_sizes_are_rejected():
    with pytest.raises(ValueError, match="3 variables"):
        qp.solve_qp(DenseGram(np.eye(2)), np.zeros(2), 1.0, WeightSet.simplex(3))


def test_unknown_and_missing_solvers(monkeypatch):
    with pytest.raises(ValueError, match="'osqp'"):
        check_solver("osqp")
    monkeypatch.setitem(sys.modules, "qpth.qp", None)
    check_solver("auto")
    with pytest.raises(ImportError, match=r'pip install "torch_srd\[qpth\]"'):
        check_solver("qpth")


def test_auto_works_without_numba(monkeypatch):
    monkeypatch.setitem(sys.modules, "numba", None)
    monkeypatch.setattr("torch_srd.qp.solve.load_kernel", load_kernel.__wrapped__)
    monkeypatch.delattr("torch_srd.qp.direct.pivot_compiled")
    y = qp.solve_qp(DenseGram(np.eye(2)), np.array([1.0, 0]), 2.0, WeightSet.simplex(2))
    np.testing.assert_allclose(y, [0.75, 0.25], rtol=1e-14)


def test_a_numba_that_fails_to_load_is_done_without(monkeypatch, tmp_path):
    (tmp_path / "numba.py").write_text("raise OSError('no shared library')")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "numba", raising=False)
    with pytest.warns(UserWarning, match="no shared library"):
        assert load_kernel.__wrapped__() is None
