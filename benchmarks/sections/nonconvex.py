"""The minimum of quadratics and the marginal function (sections 6.3 and 6.4 of the paper)."""

import time
from collections.abc import Iterator

from torch_srd import minimize

from ..problems import marginal_function, min_of_quadratics
from ..report import Curves, Report, cell
from ..timing import BASELINES, OURS, PRINTED, median_time, summary, tuned_runs, warm_up


def run(report: Report, full: bool) -> None:
    methods = {**OURS, **PRINTED, **BASELINES}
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

    def marginal(count: int, method: str) -> str:
        p, started = marginal_function(size, count, seed=0), time.perf_counter()
        late = lambda *_: time.perf_counter() - started > 90
        end = minimize(p.pieces, p.start, p.objective, method=method, tol=1e-3, callback=late)
        seconds = cell(time.perf_counter() - started)
        return f"{end.status.name} at {end.fun:.4f}, {end.nit} steps, {seconds} s"

    names = ["accelerated", "basic"]
    counts = (10, 20, 50, 100) if full else (10,)
    rows = ([count, *(marginal(count, method) for method in names)] for count in counts)
    report.table(f"Marginal function, n = {size}, tol = 1e-3", ["m", *names], rows)
