"""The marginal function of section 6.4 of the paper, at a tolerance of 1e-3."""

import time

from torch_srd import minimize

from ..problems import Problem, marginal_function
from ..report import Report, cell

METHODS = ["accelerated", "basic"]
SECONDS = 120


def ending(p: Problem, method: str) -> str:
    started = time.perf_counter()
    late = lambda *_: time.perf_counter() - started > SECONDS
    end = minimize(p.pieces, p.start, p.objective, method=method, tol=1e-3, callback=late)
    seconds = cell(time.perf_counter() - started)
    return f"{end.status.name} at {end.fun:.4f}, {end.nit} steps, {seconds} s"


def run(report: Report, full: bool) -> None:
    ending(marginal_function(3, 2, seed=0), "accelerated")  # Takes the imports off the clock.
    rows = (
        [count, *(ending(marginal_function(300, count, seed=0), method) for method in METHODS)]
        for count in (10, 20, 50, 100)[: 4 if full else 1]
    )
    report.table("n = 300, tol = 1e-3", ["m", *METHODS], rows)
