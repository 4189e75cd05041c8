"""The table of small minimax problems, to 1e-6."""

import math
from functools import partial
from statistics import geometric_mean

from ..peers import adam, lbfgs
from ..problems import MINIMAX
from ..report import Report
from ..timing import BASELINES, OURS, SLSQP, median_time, srdescent, tuned_runs, warm_up


def run(report: Report, full: bool) -> None:
    loop, pure = partial(srdescent, batches="auto"), partial(srdescent, solver="numpy")
    methods = {**OURS, "SRDescent, step loop": [loop], "SRDescent, no Numba": [pure], **SLSQP}
    if full:
        methods |= {
            "BFGS": BASELINES["BFGS"],
            "L-BFGS": [lbfgs],
            "Adam": [partial(adam, lr=lr, steps=1500) for lr in (0.01, 0.1, 1.0)],
        }
    warm_up(methods)
    times = {
        problem.name: [
            median_time(tuned_runs(grid, [problem] * (5 if index < 4 else 1), 1e-6, 0.5))
            for index, grid in enumerate(methods.values())
        ]
        for problem in MINIMAX
    }
    rows = ([name, *(1e3 * t for t in row)] for name, row in times.items())
    report.table("Milliseconds to 1e-6", ["problem", *methods], rows)

    def totals(index: int, name: str) -> list[object]:
        solved = [row for row in times.values() if max(row[0], row[index]) < math.inf]
        ratio = geometric_mean(row[index] / row[0] for row in solved)
        failures = sum(row[index] == math.inf for row in times.values())
        total = sum(row[index] for row in solved) / sum(row[0] for row in solved)
        return [name, failures, 1e3 * geometric_mean(row[index] for row in solved), ratio, total]

    header = [
        "method",
        f"failures of {len(MINIMAX)}",
        "geometric mean, ms",
        "over ours",
        "total over ours",
    ]
    report.table("Over the problems solved", header, (totals(*each) for each in enumerate(methods)))
