"""The minimum of convex quadratics (section 6.3 of the paper), to 1e-8."""

from collections.abc import Iterator

from ..problems import min_of_quadratics
from ..report import Curves, Report
from ..timing import BASELINES, OURS, PAPER, median_time, summary, tuned_runs, warm_up


def run(report: Report, full: bool) -> None:
    methods = {**OURS, **PAPER, **BASELINES}
    warm_up(methods)
    size, panels = 300 if full else 50, dict[str, Curves]()

    def minima() -> Iterator[list[object]]:
        for count, rows in [(10, size), (50, size), (100, size), (10, 2 * size)][
            :: 1 if full else 3
        ]:
            problems = [
                min_of_quadratics(size, count, seed, rows) for seed in range(3 if full else 1)
            ]
            ours = tuned_runs(OURS["SRDescent"], problems, 1e-8, 120)
            runs = {"SRDescent": ours}
            for name, grid in list(methods.items())[1:]:
                own = problems if name == "BFGS" else problems[:1]
                runs[name] = tuned_runs(grid, own, 1e-8, max(1.5 * median_time(ours), 2))
            panels[f"m = {count}, d = {rows}"] = {name: own[0].trace for name, own in runs.items()}
            yield [count, rows, *map(summary, runs.values())]

    report.table(
        f"Minimum of quadratics, n = {size}: seconds to 1e-8", ["m", "d", *methods], minima()
    )
    report.plot(panels, "f − f*", 1e-9)
