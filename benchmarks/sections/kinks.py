"""Problems with 1,000 variables and about as many kinks at the solution, to the verdict."""

import time
from collections.abc import Iterator
from statistics import median

import cvxpy as cp
import numpy as np
import torch

from torch_srd import L1, L2, Max, Mean, Result, Sum, SumOfNorms, minimize

from ..problems.chained import Large, chained
from ..report import Report

SIZE, SIDE, LIMIT = 1000, 32, 20


def solve(problem: Large) -> tuple[Result, np.ndarray]:
    """Return the result, and each step's seconds."""
    times = [time.perf_counter()]
    note = lambda *_: times.append(time.perf_counter()) or times[-1] - times[0] > LIMIT
    return minimize(problem.pieces, problem.start, problem.objective, callback=note), np.diff(times)


def error(result: Result, optimum: float) -> str:
    return f"{(result.fun - optimum) / (1 + abs(optimum)):.0e}"


def chained_row(problem: Large) -> list[object]:
    result, steps = solve(problem)
    ending = result.status.name, error(result, problem.optimum), result.nit
    return [problem.name, *ending, steps.sum(), steps.max()]


def penalised() -> Iterator[tuple[Large, object]]:
    """Each comes with a function that builds it for cvxpy."""
    rng, zeros = np.random.default_rng(0), torch.zeros(SIZE, dtype=torch.float64)
    signal = rng.normal(size=10).repeat(SIZE // 10) + 0.3 * rng.normal(size=SIZE)
    image = np.kron(rng.normal(size=(4, 4)), np.ones((8, 8))) + 0.3 * rng.normal(size=(SIDE, SIDE))
    a = rng.normal(size=(SIZE // 2, SIZE))
    b = a[:, :20] @ rng.normal(size=20) + 0.1 * rng.normal(size=len(a))
    z, grid = cp.Variable(SIZE), cp.Variable((SIDE, SIDE))
    distance = lambda x, target: (x - torch.from_numpy(target)).square().sum() / 2
    losses = lambda x: (torch.from_numpy(a) @ x - torch.from_numpy(b)).square()
    fit = lambda: cp.sum_squares(a @ z - b) / len(a)
    groups = lambda: fit() + 0.2 * cp.sum(cp.norm(cp.reshape(z, (-1, 5), order="C"), axis=1))

    def denoise(x: torch.Tensor) -> object:
        slopes = torch.stack([x.diff(dim=0)[:, :-1], x.diff(dim=1)[:-1]], dim=2)
        return distance(x, image), 0.3 * slopes

    def isotropic() -> cp.Expression:
        slopes = cp.diff(grid, axis=0)[:, :-1], cp.diff(grid, axis=1)[:-1]
        norms = cp.norm(cp.vstack([cp.vec(each, order="C") for each in slopes]), axis=0)
        return cp.sum_squares(grid - image) / 2 + 0.3 * cp.sum(norms)

    line = lambda x: (distance(x, signal), x.diff())
    yield (
        Large("total variation of a signal", line, Sum(Max(), L1()), zeros, np.nan),
        lambda: cp.sum_squares(z - signal) / 2 + cp.norm1(cp.diff(z)),
    )
    flat = zeros.new_zeros(SIDE, SIDE)
    yield Large("of an image", denoise, Sum(Max(), SumOfNorms()), flat, np.nan), isotropic
    lasso = Large("lasso", lambda x: (losses(x), 0.1 * x), Sum(Mean(), L1()), zeros, np.nan)
    yield lasso, lambda: fit() + 0.1 * cp.norm1(z)
    rows = lambda x: (losses(x), 0.2 * x.view(-1, 5))
    yield Large("group lasso", rows, Sum(Mean(), SumOfNorms()), zeros, np.nan), groups
    apart, terms = lambda x: (losses(x), *rows(x)[1]), Sum(Mean(), *[L2()] * (SIZE // 5))
    yield Large("the same as 200 `L2` terms", apart, terms, zeros, np.nan), groups


def penalised_row(problem: Large, goal: object) -> list[object]:
    ours, theirs = [], []
    for _ in range(3):
        result, steps = solve(problem)
        started = time.perf_counter()
        optimum = cp.Problem(cp.Minimize(goal())).solve(cp.CLARABEL)
        theirs.append(time.perf_counter() - started)
        ours.append(steps.sum())
    times = median(ours), median(theirs)
    return [problem.name, result.status.name, error(result, optimum), *times, times[0] / times[1]]


def run(report: Report, full: bool) -> None:
    # Takes the imports off the clock.
    minimize(torch.square, np.ones(400), max_steps=3)
    minimize(lambda x: x - 1, np.zeros(40), L1())
    header = ["problem", "status", "error", "steps", "seconds", "longest step"]
    report.table("Chained problems", header, map(chained_row, chained(SIZE)))
    header = ["problem", "status", "error", "seconds", "cvxpy's", "ours over cvxpy's"]
    report.table("Beside cvxpy", header, (penalised_row(*case) for case in penalised()))
