"""Whether CONVERGED is true in awkward units and against steep bounds, for every method."""

from collections import Counter, defaultdict

from ..problems.rescaled import Rescaled
from ..report import Report

_ENDINGS = "right", "FALSE", "stalled", "infeasible", "out of steps"


def run(report: Report, full: bool) -> None:
    by_kind: dict[str, Counter[str]] = defaultdict(Counter)
    by_method: dict[str, Counter[str]] = defaultdict(Counter)
    for seed in range(2000 if full else 200):
        ending = (problem := Rescaled.of(seed)).solve()
        by_kind[problem.kind][ending.name] += 1
        by_method[ending.model][ending.name] += 1
        if ending.is_false:
            print(f"FALSE, {problem}: by {ending.excess:.1e}, in {ending.model}", flush=True)
    for heading, table in (("kind", by_kind), ("last method", by_method)):
        table["all"] = sum(table.values(), Counter())
        rows = ([name, *(counts[each] for each in _ENDINGS)] for name, counts in table.items())
        report.table(f"How the runs ended, by {heading}", [heading, *_ENDINGS], rows)
