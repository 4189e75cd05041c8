"""Full-batch training of networks: worst group."""

from ..report import Report
from ..training import run_risk


def run(report: Report, full: bool) -> None:
    run_risk("worst group", report, full)
