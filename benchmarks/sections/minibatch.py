"""Minibatch training of networks from scratch."""

from collections.abc import Iterator

from ..batches import HEADER, Contest
from ..report import Report
from ..tasks import Task
from ..training import NETWORKS

BATCHES, SIZE = 400, 256


def contests(full: bool) -> Iterator[Contest]:
    for decay in (1e-3, 0.0)[: 1 + full]:
        for risk in ("worst group", "CVaR"):
            for data, network in NETWORKS[: None if full else 1]:
                yield Contest.of(Task.of(data, network, risk, decay), SIZE, BATCHES)


def run(report: Report, full: bool) -> None:
    rows = (contest.row(seeds=3 if full else 1) for contest in contests(full))
    report.table(f"After {BATCHES} batches of {SIZE}", HEADER, rows)
