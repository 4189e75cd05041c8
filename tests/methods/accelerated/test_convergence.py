"""The default method on problems of known optimum."""

from dataclasses import replace

import pytest
import torch

from benchmarks.problems import AWKWARD, MINIMAX, cvxpy_optimum, regression
from tests.support import METHODS, flat, run, solve, variable
from torch_srd import L1, CVaR, MaxAbs, SRDescent, Status

PROBLEMS = {problem.name: problem for problem in MINIMAX + AWKWARD}
every_problem = pytest.mark.parametrize("problem", PROBLEMS.values(), ids=PROBLEMS)
EASY = ["cb2", "dem", "shor", "bard", "five_pieces", "lasso", "cvar_fractional", "l1_equations"]


def error(problem, value):
    return abs(value - problem.optimum) / (abs(problem.optimum) or 1)


def certificate(problem, x, weights):
    """Return ‖Jᵀy‖ and the gap in float64, after checking that y is in Y."""
    x, y = x.detach().double().requires_grad_(), flat(weights).double()
    result = problem.pieces(x)
    for _ in range(20):
        other = [torch.randn_like(t) for t in (result if isinstance(result, tuple) else [result])]
        assert y @ flat(other) <= problem.objective(other) + 1e-5
    (gradient,) = torch.autograd.grad(y @ flat(result), x)
    return gradient.norm().item(), (problem.objective(result) - y @ flat(result)).item()


def steepest(problem, x):
    """The largest gradient of a piece, here or a unit step away, and at least 1."""
    jacobian = torch.autograd.functional.jacobian(lambda z: flat(problem.pieces(z)), x.double())
    return max(jacobian.norm(dim=1).max().item(), 1)


@every_problem
@pytest.mark.parametrize("gram", ["auto", "atoms"])
def test_float64_reaches_the_optimum_with_a_true_certificate(problem, gram):
    if (problem.name, gram) == ("sqrt_domain", "atoms"):
        # Steering away from the edge of a piece's domain needs that piece's gradient.
        assert solve(problem, gram=gram)[1].status is not Status.CONVERGED
        return
    x, info = solve(problem, gram=gram)
    assert info.status is Status.CONVERGED
    assert error(problem, info.value) < 1e-6
    stationarity, gap = certificate(problem, x, info.weights)
    scale = steepest(problem, x.detach())
    assert stationarity < 1e-5 * scale
    assert abs(gap) < 1e-9 * max(scale, abs(problem.optimum))
    assert info.stationarity == pytest.approx(stationarity, abs=1e-12 * scale)


@every_problem
def test_float32_converges_to_its_own_precision(problem):
    x, info = solve(problem, torch.float32)
    assert info.status is Status.CONVERGED
    scale = steepest(problem, x.detach())
    # Rounding x to float32 alone moves f by about 1e-7 · ‖∇c‖ · ‖x‖.
    allowed = 1e-5 * max(abs(problem.optimum), 1) + 1e-6 * scale * x.norm().item()
    assert abs(info.value - problem.optimum) < allowed
    stationarity, gap = certificate(problem, x, info.weights)
    assert stationarity < 1e-2 * scale
    assert abs(gap) < allowed


@pytest.mark.parametrize("method", ["basic", "adaptive"])
@pytest.mark.parametrize("name", EASY)
@pytest.mark.parametrize("gram", ["jacobian", "atoms"])
def test_printed_methods_converge(name, method, gram):
    _, info = solve(PROBLEMS[name], method=method, gram=gram)
    assert info.status is Status.CONVERGED
    assert error(PROBLEMS[name], info.value) < 1e-8


@pytest.mark.parametrize("name", ["cb2", "maxquad", "oet6", "rosenbrock", "scaled_curved"])
@pytest.mark.parametrize("factor", [1e-8, 1e8])
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_the_scale_of_the_pieces_does_not_matter(name, factor, dtype):
    problem = PROBLEMS[name]
    _, info = solve(replace(problem, pieces=lambda x: factor * problem.pieces(x)), dtype)
    assert info.status is Status.CONVERGED
    assert error(problem, info.value / factor) < (1e-8 if dtype == torch.float64 else 1e-3)


@pytest.mark.parametrize("name", ["shor", "maxquad", "davidon2"])
def test_permuting_and_repeating_pieces_does_not_matter(name):
    problem = PROBLEMS[name]
    order = torch.randperm(len(problem.pieces(problem.start))).repeat(3)
    _, info = solve(replace(problem, pieces=lambda x: problem.pieces(x)[order]))
    assert info.status is Status.CONVERGED and error(problem, info.value) < 1e-9


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("tol", [1e-2, 1e-6])
def test_a_given_tolerance_is_met(method, tol):
    x, info = solve(PROBLEMS["cb2"], method=method, tol=tol)
    assert info.status is Status.CONVERGED
    assert max(certificate(PROBLEMS["cb2"], x, info.weights)) <= tol


@pytest.mark.parametrize("method, name", list(zip(METHODS, ["shor", "shor", "bard"])))
def test_zero_tolerance_ends_when_nothing_helps(method, name):
    """On shor, the inner loop that the paper's methods share runs to its limit of 20,000 trials."""
    _, info = solve(PROBLEMS[name], method=method, tol=0)
    assert info.status is Status.STALLED and error(PROBLEMS[name], info.value) < 1e-12


@pytest.mark.parametrize("method", METHODS)
def test_a_wrong_gradient_stalls(method):
    x = variable(1.0, 2.0)
    opt = SRDescent([x], method=method)
    info = run(opt, lambda: (2 * x.detach() - x).square() + 1)
    assert info.status is Status.STALLED and info.value == 5


@pytest.mark.parametrize("method", METHODS)
def test_an_unbounded_problem_never_converges(method):
    x = variable(1.0, 2.0)
    info = run(SRDescent([x], method=method), lambda: x, steps=600)
    assert info.status is not Status.CONVERGED and info.value < -100 and x.isfinite().all()


@pytest.mark.parametrize("method", ["basic", "adaptive"])
def test_printed_methods_do_not_mistake_a_narrow_valley_for_its_bottom(method):
    _, info = solve(PROBLEMS["polak2"], torch.float32, method=method)
    assert info.status is Status.STALLED and error(PROBLEMS["polak2"], info.value) > 1e-5


#: From `cvxpy_optimum`, which takes seconds on these 20,190 rows.
RANDHIE_OPTIMA = {"absolute": 1.902994805, "residual": 8.547477241}


@pytest.mark.parametrize(
    "data, objective, loss",
    [
        ("diabetes", CVaR(0.1), "squared"),
        ("diabetes", CVaR(0.1), "absolute"),
        ("diabetes", MaxAbs(), "residual"),
        ("diabetes", L1(), "residual"),
        ("randhie", CVaR(0.1), "absolute"),
        ("randhie", MaxAbs(), "residual"),
    ],
    ids=repr,
)
def test_regression_agrees_with_cvxpy(data, objective, loss):
    optimum = RANDHIE_OPTIMA[loss] if data == "randhie" else cvxpy_optimum(data, objective, loss)
    for gram in ("auto", "atoms") if data == "diabetes" else ("auto",):
        _, info = solve(regression(data, objective, loss), gram=gram)
        assert info.status is Status.CONVERGED
        assert info.value == pytest.approx(optimum, rel=1e-6)


@pytest.mark.parametrize("name, method", list(zip(["lasso", "dem", "bard"], METHODS)))
def test_qpth_is_a_working_back_end(name, method, monkeypatch):
    from torch_srd.qp import solve as dispatch

    calls, real = [], dispatch.solve_with_qpth
    monkeypatch.setattr(dispatch, "solve_with_qpth", lambda *a: calls.append(1) or real(*a))
    _, info = solve(PROBLEMS[name], method=method, solver="qpth")
    assert calls and info.status is Status.CONVERGED
    assert error(PROBLEMS[name], info.value) < 1e-6
