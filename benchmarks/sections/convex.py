"""Random convex problems: whether CONVERGED is true, and the time to it over cvxpy's."""

import math
import time
from collections import Counter, defaultdict
from statistics import median

from ..problems.generated import Generated
from ..problems.structured import Structured
from ..report import Report


def run(report: Report, full: bool) -> None:
    verdicts: Counter[str] = Counter()
    ratios, times = defaultdict(list), defaultdict(list)
    # Keeps the imports off the clock.
    Generated.of(0, 3).verdict(Generated.of(0, 3).solve())
    # These seeds were not used in development.
    for seed in range(40_000, 42_000 if full else 40_140):
        # Eight kinds in 22 are structured. Each class takes its kinds in turn.
        problem = (Structured if seed % 11 < 4 else Generated).of(seed)
        optimum, theirs = problem.reference
        if math.isnan(optimum):
            verdicts["cvxpy is not sure of the optimum"] += 1
            continue
        started = time.perf_counter()
        result = problem.solve()
        times[problem.family].append(time.perf_counter() - started)
        ratios[problem.family].append(times[problem.family][-1] / theirs)
        verdicts[verdict := problem.verdict(result)] += 1
        if verdict != "right":
            print(f"Seed {seed}, {problem}: {verdict}, by {problem.excess(result.x):.1e}")
    report.table("How the runs ended", ["ending", "problems"], verdicts.most_common())
    header = ["objective", "median ms", "longest, s", "median time over cvxpy's"]
    rows = ([name, 1e3 * median(t), max(t), median(ratios[name])] for name, t in times.items())
    report.table("The time to the verdict", header, rows)
