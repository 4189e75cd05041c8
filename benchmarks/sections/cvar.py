"""Full-batch training of networks: CVaR."""

from ..report import Report
from ..training import run_risk


def run(report: Report, full: bool) -> None:
    run_risk("CVaR", report, full)
