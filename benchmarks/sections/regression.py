"""Convex regression on real data, against cvxpy with Clarabel."""

import time
from dataclasses import replace

from torch_srd import L1, CVaR, MaxAbs, Objective

from ..problems import cvxpy_optimum, regression
from ..report import Report
from ..timing import OURS, median_time, tuned_runs, warm_up

LOSSES = [
    (CVaR(0.1), "squared"),
    (CVaR(0.1), "absolute"),
    (MaxAbs(), "residual"),
    (L1(), "residual"),
]


def row(data: str, objective: Objective, loss: str) -> list[object]:
    problem = regression(data, objective, loss)
    started = time.perf_counter()
    optimum = cvxpy_optimum(data, objective, loss, tolerance=1e-7)
    theirs = time.perf_counter() - started
    ours = median_time(
        tuned_runs(OURS["SRDescent"], [replace(problem, optimum=optimum)] * 3, 1e-6, 60)
    )
    return [f"{data}, {objective!r}, {loss}", ours, theirs, theirs / ours]


def run(report: Report, full: bool) -> None:
    warm_up(OURS)
    cvxpy_optimum("diabetes", L1(), "residual")
    rows = (
        row(data, *each) for data in ("diabetes", "randhie") for each in LOSSES[: 4 if full else 1]
    )
    report.table("Seconds to 1e-6", ["problem", "SRDescent", "cvxpy", "cvxpy over ours"], rows)
