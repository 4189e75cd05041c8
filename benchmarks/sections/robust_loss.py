"""`RobustLoss` under a tuned Adam, against group DRO with its weight step tuned too."""

from ..batches import RATES, Contest
from ..loops import Peer
from ..report import Report
from ..tuning import climb
from .minibatch import contests


def row(contest: Contest) -> list[object]:
    theirs = next(peer for peer in contest.peers() if peer.inner == "Adam" and peer.eta)
    ours = climb(Peer("Adam", RATES["Adam"], robust=True), "lr", contest.score)
    # On a seed that neither was tuned on.
    values = [contest.peer(peer, 1)[0].final for peer in (ours, theirs)]
    return [contest.task, theirs, *values, values[0] / values[1]]


def run(report: Report, full: bool) -> None:
    rows = (row(contest) for contest in contests(full) if contest.task.risk != "CVaR")
    header = ["task", "peer", "with RobustLoss", "with group DRO", "ratio"]
    report.table("The final objective under Adam", header, rows)
