"""Nesterov's Chebyshev-Rosenbrock function: the paper's Tables 1 and 2."""

from collections.abc import Iterator
from statistics import mean

from torch_srd import minimize

from ..problems import chebyshev_rosenbrock
from ..report import Report
from ..timing import BASELINES, OURS, SLSQP, summary, tuned_runs, warm_up

# Quoted from Table 1: the fewest calls of a method that had no failure, and PBMDC's failures.
PAPER_CALLS = {3: 460, 5: 24_000, 8: 620_000, 10: 9_500_000}
PBMDC_FAILURES = {3: 0, 5: 10, 8: 10, 10: 10}
# Quoted from Table 2: Algorithm 1's value and LiPsMin's. The steps give Algorithm 1's digits.
TABLE_2 = {
    5: (3608, "5.4e-5", "6.4e-2"),
    10: (3328, "0.80087", "0.81744"),
    20: (2218, "0.81814", "0.81814"),
}


def run(report: Report, full: bool) -> None:
    peers = {
        **SLSQP,
        **{name: BASELINES[name] for name in ("BFGS", "gradient sampling", "NTDescent")},
    }
    warm_up({**OURS, **peers})

    def table_1() -> Iterator[list[object]]:
        for size in (3, 5, 8, 10) if full else (3, 5):
            problems = [chebyshev_rosenbrock(size, seed) for seed in range(10)]
            ours = tuned_runs(OURS["SRDescent"], problems, 1e-5, 1000)
            calls = round(mean(run.calls for run in ours))
            limit = max(2 * mean(run.seconds for run in ours), 0.5)
            others = [
                summary(tuned_runs(grid, problems[: 3 if name == "SLSQP" else 1], 1e-5, limit))
                for name, grid in peers.items()
            ]
            failures = sum(not run.reached for run in ours)
            quoted = [PAPER_CALLS[size], PBMDC_FAILURES[size]]
            yield [size, failures, calls, *quoted, summary(ours), *others]

    header = ["n", "failures", "mean calls", "paper's best (quoted)", "PBMDC failures (quoted)"]
    report.table("Ten starts, to 1e-5; times in seconds", [*header, *OURS, *peers], table_1())

    def table_2() -> Iterator[list[object]]:
        for size, (steps, *quoted) in list(TABLE_2.items())[: 3 if full else 1]:
            p = chebyshev_rosenbrock(size)
            ends = [
                minimize(p.pieces, p.start, p.objective, method=method, max_steps=steps).fun
                for method in ("accelerated", "basic", "adaptive")
            ]
            yield [size, steps, *(f"{end:.5g}" for end in ends), *quoted]

    header = ["n", "steps", "accelerated", "basic", "adaptive", "Algorithm 1 (quoted)"]
    report.table("The value from Table 2's start", [*header, "LiPsMin (quoted)"], table_2())
