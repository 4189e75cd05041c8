"""The peers solve what they should, and the race treats every solver alike."""

import importlib
import itertools
import math
from dataclasses import replace
from functools import partial

import pytest
import torch

import torch_srd
from benchmarks import peers
from benchmarks.peers import race, scalar_loss
from benchmarks.problems import MINIMAX, Problem, chebyshev_rosenbrock, max_of_quadratics
from benchmarks.problems.problem import point
from torch_srd import L1, CVaR, Max, MaxAbs, Mean, Min, Sum, TopK

NAMED = {problem.name: problem for problem in MINIMAX}
LINE = Problem("line", lambda x: 1 * x, point(5), -math.inf)
SOLVERS = {
    "polyak": peers.polyak,
    "gradient_sampling": peers.gradient_sampling,
    "bfgs": peers.bfgs,
    "ntdescent": peers.ntdescent,
    "ntdescent_trust": partial(peers.ntdescent, trust_region=True),
    "adam": partial(peers.adam, lr=0.1, steps=1000),
    "lbfgs": partial(peers.lbfgs, history=10),
    "slsqp": peers.slsqp,
    "ours": lambda p: torch_srd.minimize(p.pieces, p.start, p.objective),
}


def visit(*values):
    return lambda problem: [problem.pieces(point(value)) for value in values]


@pytest.fixture
def clock(monkeypatch):
    now = [0.0]
    module = importlib.import_module("benchmarks.peers.race")
    monkeypatch.setattr(module, "perf_counter", lambda: now[0])
    return now


@pytest.mark.parametrize("name", SOLVERS)
def test_each_solver_reaches_a_known_optimum(name):
    problem = NAMED["cb3"]
    if name == "lbfgs":
        # At a kink, rounding decides where its line search gives up.
        problem = replace(problem, pieces=lambda x: (x - 1).cosh().sum(dim=0, keepdim=True))
    run = race(SOLVERS[name], problem, problem.optimum + (1e-3 if name == "adam" else 1e-6), 30)
    assert run.reached and run.best >= problem.optimum - 1e-12
    assert problem.start.tolist() == [2, 2]


@pytest.mark.parametrize("name", ["gradient_sampling", "bfgs", "ntdescent", "slsqp"])
def test_high_accuracy_on_a_degenerate_problem(name):
    assert race(SOLVERS[name], max_of_quadratics(3, 4, 0), 1e-9, 30).reached


@pytest.mark.parametrize("name", sorted(SOLVERS.keys() - {"ntdescent", "ntdescent_trust"}))
def test_a_solver_gives_up_on_an_impossible_target(name):
    run = race(SOLVERS[name], NAMED["cb3"], 0.0, 30)
    assert not run.reached and run.seconds < 30


@pytest.mark.parametrize("jacobian", peers.JACOBIANS)
@pytest.mark.parametrize(
    "problem", [NAMED["cb2"], NAMED["madsen"], chebyshev_rosenbrock(3)], ids=lambda p: p.name
)
def test_slsqp_on_each_epigraph(problem, jacobian):
    run = race(partial(peers.slsqp, jacobian=jacobian), problem, problem.optimum + 1e-8, 30)
    assert run.reached


@pytest.mark.parametrize("solver", [peers.gradient_sampling, peers.ntdescent])
def test_a_seed_fixes_the_run(solver):
    problem = max_of_quadratics(5, 4, 0)
    first, second = (race(partial(solver, seed=1), problem, 1e-4, 30) for _ in range(2))
    assert (first.calls, first.best) == (second.calls, second.best)


def test_bad_settings_are_errors_and_not_lost_races():
    with pytest.raises(ValueError, match="jacobian must be"):
        race(partial(peers.slsqp, jacobian="exact"), LINE, 0, 30)
    with pytest.raises(ValueError, match="CVaR"):
        race(peers.slsqp, replace(LINE, objective=CVaR(0.5)), 0, 30)
    with pytest.raises(ValueError, match="optimal value"):
        race(peers.polyak, replace(LINE, optimum=math.nan), 0, 30)


@pytest.mark.parametrize(
    "objective",
    [Max(), MaxAbs(), Min(), Mean(), L1(), TopK(3), CVaR(0.5), CVaR(0.27), Sum(Max(), L1())],
    ids=repr,
)
def test_scalar_loss_equals_the_objective(objective):
    x = torch.randn(2, 5, dtype=torch.float64, requires_grad=True)
    plain, ours = scalar_loss(objective)((x[0], x[1])), objective((x[0], x[1]))
    torch.testing.assert_close(plain, ours)
    torch.testing.assert_close(torch.autograd.grad(plain, x), torch.autograd.grad(ours, x))


def test_race_stops_at_the_target_and_traces_improvements():
    run = race(visit(3, 4, math.nan, -math.inf, 2, 2, 1, 0), LINE, 1, 30)
    assert (run.reached, run.calls, run.best) == (True, 7, 1)
    assert [value for _, value in run.trace] == [3, 2, 1]
    assert run.seconds == run.trace[-1][0]


def test_returning_or_failing_loses_the_race():
    def failing(problem):
        visit(3)(problem)
        torch.linalg.cholesky(-torch.eye(2))

    for solver in (visit(3), failing):
        run = race(solver, LINE, 1, 30)
        assert (run.reached, run.calls, run.best) == (False, 1, 3)


def test_the_clock_skips_bookkeeping_and_ignores_late_values(clock):
    class Slow(Max):
        def value(self, pieces):
            clock[0] += 100
            return pieces.max()

    def solver(problem):
        for value in itertools.count(3, -1):
            clock[0] += 1
            problem.pieces(point(value))

    run = race(solver, replace(LINE, objective=Slow()), 1, 2.5)
    assert run == peers.Run(False, 3, 3, 2, [(1, 3), (2, 2)])


def test_calls_under_transforms_are_counted_but_not_valued():
    def solver(problem):
        torch.func.jacrev(problem.pieces)(problem.start)
        torch.func.jacfwd(problem.pieces)(problem.start)
        torch.vmap(problem.pieces)(torch.zeros(4, 1))

    run = race(solver, LINE, 10, 30)
    assert (run.reached, run.calls, run.trace) == (False, 3, [])
