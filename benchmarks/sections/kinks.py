"""Problems with 1,000 variables and about as many kinks at the solution, to the verdict."""

import time
from collections.abc import Callable, Iterator
from statistics import median

import cvxpy as cp
import numpy as np
import torch

from torch_srd import L1, Max, Mean, Objective, Sum, minimize

from ..report import Report

SIZE = 1000
Case = tuple[str, Callable[[torch.Tensor], object], Objective, np.ndarray, float]


def cases() -> Iterator[Case]:
    rng, z, zeros = np.random.default_rng(0), cp.Variable(SIZE), np.zeros(SIZE)
    least = lambda goal: cp.Problem(cp.Minimize(goal)).solve(cp.CLARABEL)
    signed = np.arange(1.0, SIZE + 1) * (-1) ** np.arange(SIZE)
    yield "maximum of squares", torch.square, Max(), signed, 0.0
    yield "chain", lambda x: torch.cat([x[:1] - 1, x.diff()]), L1(), rng.normal(size=SIZE), 0.0

    noisy = rng.normal(size=10).repeat(SIZE // 10) + 0.3 * rng.normal(size=SIZE)
    denoise = lambda x: ((x - torch.from_numpy(noisy)).square().sum() / 2, x.diff())
    best = least(cp.sum_squares(z - noisy) / 2 + cp.norm1(cp.diff(z)))
    yield "total variation", denoise, Sum(Max(), L1()), zeros, best

    a = rng.normal(size=(SIZE // 2, SIZE))
    b = a[:, :20] @ rng.normal(size=20) + 0.1 * rng.normal(size=len(a))
    lasso = lambda x: ((torch.from_numpy(a) @ x - torch.from_numpy(b)).square(), 0.1 * x)
    best = least(cp.sum_squares(a @ z - b) / len(a) + 0.1 * cp.norm1(z))
    yield "lasso", lasso, Sum(Mean(), L1()), zeros, best


def row(case: Case) -> list[object]:
    name, pieces, objective, start, optimum = case
    times = [time.perf_counter()]
    result = minimize(
        pieces, start, objective, callback=lambda *_: times.append(time.perf_counter())
    )
    steps, error = np.diff(times), (result.fun - optimum) / (1 + optimum)
    ending = [result.status.name, f"{error:.0e}", result.nit]
    return [name, *ending, times[-1] - times[0], median(steps), steps[-1]]


def run(report: Report, full: bool) -> None:
    minimize(torch.square, np.ones(400), max_steps=3)  # Takes the imports off the clock.
    header = ["problem", "status", "error", "steps", "seconds", "median step", "last step"]
    report.table(f"n = {SIZE:,}", header, map(row, cases()))
