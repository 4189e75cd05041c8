"""Convex regression on real data, against cvxpy with Clarabel."""

from torch_srd import L1, CVaR, MaxAbs, Objective, minimize

from ..problems import cvxpy_optimum, regression
from ..report import Report
from ..timing import seconds_of

_REPEATS = 3
LOSSES = [
    (CVaR(0.1), "squared"),
    (CVaR(0.1), "absolute"),
    (MaxAbs(), "residual"),
    (L1(), "residual"),
]


def row(data: str, objective: Objective, loss: str) -> list[object]:
    """Each side is timed to its own verdict, from the data."""
    results, optima = [], []

    def solve() -> None:
        problem = regression(data, objective, loss)
        results.append(minimize(problem.pieces, problem.start, objective))

    ours = seconds_of(solve, _REPEATS)
    theirs = seconds_of(lambda: optima.append(cvxpy_optimum(data, objective, loss, 1e-7)), _REPEATS)
    excess = f"{results[-1].fun / optima[-1] - 1:.0e}"
    name = f"{data}, {objective!r}, {loss}"
    return [name, results[-1].status.name, excess, ours, theirs, theirs / ours]


def run(report: Report, full: bool) -> None:
    rows = (
        row(data, *each) for data in ("diabetes", "randhie") for each in LOSSES[: 4 if full else 1]
    )
    header = ["problem", "status", "relative excess", "SRDescent", "cvxpy", "cvxpy over ours"]
    report.table("Seconds to the verdict", header, rows)
