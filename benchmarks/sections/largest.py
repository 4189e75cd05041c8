"""The largest Chebyshev-Rosenbrock function solved within the paper's 1,000 seconds."""

from collections.abc import Iterator

from ..peers import race
from ..problems import chebyshev_rosenbrock
from ..report import Report
from ..timing import srdescent


def run(report: Report, full: bool) -> None:
    def rows() -> Iterator[list[object]]:
        # Not a random start: some of those lie near the solution.
        for size in range(12, 100):
            result = race(srdescent, chebyshev_rosenbrock(size), 1e-5, 1000 if full else 30)
            yield [
                size,
                "yes" if result.reached else "no",
                result.seconds,
                result.calls,
                result.best,
            ]
            if not result.reached:
                return

    report.table(
        "From Table 2's start, to 1e-5", ["n", "reached", "seconds", "calls", "value"], rows()
    )
