"""Minibatch training of networks from scratch."""

from collections.abc import Iterator

from ..batches import HEADER, Contest
from ..report import Report
from ..tasks import Task
from ..training import NETWORKS, TABLES


def contests(full: bool) -> Iterator[Contest]:
    for risk in ("worst group", "CVaR"):
        for data, network in NETWORKS[: None if full else 1]:
            yield Contest.of(Task.of(data, network, risk), 256, 400)
    for data, network in TABLES if full else ():
        yield Contest.of(Task.of(data, network, "worst group"), 128, 1500)


def run(report: Report, full: bool) -> None:
    # The peers were tuned on seed 0, and our constants chosen on it.
    rows = (contest.row(range(1, 2)) for contest in contests(full))
    report.table("Minibatches", HEADER, rows)
