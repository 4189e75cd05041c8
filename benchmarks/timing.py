"""Our own entries in the race, and summaries of runs."""

import math
import statistics
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial

from torch_srd import minimize

from .peers import JACOBIANS, Run, bfgs, gradient_sampling, ntdescent, polyak, race, slsqp
from .problems import MINIMAX, Problem
from .report import cell

Solver = Callable[[Problem], None]


def srdescent(problem: Problem, **options: object) -> None:
    minimize(problem.pieces, problem.start, problem.objective, max_steps=10**9, **options)


#: Each method's grid of settings.
OURS: dict[str, list[Solver]] = {"SRDescent": [srdescent]}
PAPER = {method: [partial(srdescent, method=method)] for method in ("basic", "adaptive")}
SLSQP = {"SLSQP": [partial(slsqp, jacobian=jacobian) for jacobian in JACOBIANS]}
BASELINES = {
    "BFGS": [bfgs],
    "Polyak": [polyak],
    "gradient sampling": [gradient_sampling],
    "NTDescent": [partial(ntdescent, trust_region=flag) for flag in (False, True)],
}


def warm_up(methods: Mapping[str, Sequence[Solver]]) -> None:
    """Keep the imports of a first call off the clock."""
    for grid in methods.values():
        for solver in grid:
            race(solver, MINIMAX[0], MINIMAX[0].optimum + 1e-2, 0.2)
            race(solver, MINIMAX[0], MINIMAX[0].optimum + 1e-2, 0.2)


def tuned_runs(
    grid: Sequence[Solver], problems: Sequence[Problem], accuracy: float, seconds: float
) -> list[Run]:
    """Pick the best setting on the first problem, and run it on all of them."""

    def go(solver: Solver, problem: Problem, limit: float = seconds) -> Run:
        return race(
            solver, problem, problem.optimum + accuracy * max(1, abs(problem.optimum)), limit
        )

    best, first = grid[0], go(grid[0], problems[0])
    for solver in grid[1:]:
        other = go(solver, problems[0], first.seconds if first.reached else seconds)
        if other.reached or (not first.reached and other.best < first.best):
            best, first = solver, other
    return [first, *(go(best, problem) for problem in problems[1:])]


def median_time(runs: Iterable[Run]) -> float:
    return statistics.median(run.seconds if run.reached else math.inf for run in runs)


def summary(runs: Sequence[Run]) -> str:
    """The median time; or, if most runs failed, the median value at which they ended."""
    failures, seconds = sum(not run.reached for run in runs), median_time(runs)
    if seconds == math.inf:
        return f"{failures} fail, at {statistics.median(run.best for run in runs):.0e}"
    return cell(seconds) + (f" ({failures} fail)" if failures else "")


def seconds_of(work: Callable[[], object], repeats: int) -> float:
    """The median time of a call, after one that is not timed."""
    times = []
    for _ in range(repeats + 1):
        started = time.perf_counter()
        work()
        times.append(time.perf_counter() - started)
    return statistics.median(times[1:])
