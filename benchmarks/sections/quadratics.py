"""The maximum of convex quadratics (section 6.1 of the paper), to 1e-10."""

from collections.abc import Iterator

from ..problems import max_of_quadratics
from ..report import Curves, Report
from ..timing import BASELINES, OURS, PAPER, SLSQP, median_time, summary, tuned_runs, warm_up


def run(report: Report, full: bool) -> None:
    # "functional" takes a slow path on these products, so it is tried last, against the clock.
    methods = {**OURS, "SLSQP": SLSQP["SLSQP"][::-1], "adaptive": PAPER["adaptive"], **BASELINES}
    warm_up(methods)
    panels: dict[str, Curves] = {}

    def rows() -> Iterator[list[object]]:
        for count in (10, 50, 100, 200) if full else (10, 50):
            problems = [max_of_quadratics(200, count, seed) for seed in range(3 if full else 1)]
            runs = {"SRDescent": tuned_runs(OURS["SRDescent"], problems, 1e-10, 60)}
            ours = median_time(runs["SRDescent"])
            for name, grid in list(methods.items())[1:]:
                patient = name in ("SLSQP", "adaptive")
                limit = 60 if patient else max(3 * ours, 1)
                runs[name] = tuned_runs(
                    grid, problems[: 1 if name == "adaptive" else 3], 1e-10, limit
                )
            panels[f"{count} quadratics"] = {name: own[0].trace for name, own in runs.items()}
            yield [count, *map(summary, runs.values()), median_time(runs["SLSQP"]) / ours]

    report.table("Seconds to 1e-10, n = 200", ["m", *methods, "SLSQP over ours"], rows())
    report.plot(panels, "f − f*", 1e-11)
