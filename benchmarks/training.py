"""Full-batch training: how soon we reach the final value of the best tuned peer."""

from collections.abc import Iterator
from statistics import median

from .loops import Peer, Watch, train_full_batch
from .report import Curves, Report
from .tasks import ALL, Task
from .tuning import stored_score, tuned_peers

EVALUATIONS = 400
NETWORKS = [
    ("mnist", "perceptron"),
    ("mnist", "convolutional"),
    ("mnist", "transformer"),
    ("randhie", "tanh perceptron"),
    ("randhie", "residual"),
]
TABLES = [("affairs", "tanh perceptron"), ("sites", "residual")]
# The float32 losses of a separated data set end at or near 0. Below this all count as equal.
ZERO = 1e-7
# We are given this many times the peer's whole run.
_PATIENCE = 2
HEADER = ["task", "best peer", "its value", "its seconds to it", "our share of that time"]
HEADER += ["tuned Adam's value", "our share of Adam's time"]


def train(peer: Peer, task: Task, seed: int, every: int = EVALUATIONS) -> Watch:
    return peer.train(task, task.model(seed), [ALL] * EVALUATIONS, every)


def share(ours: Watch, peer: Watch) -> float:
    """Both clocks stop when they first reach the peer's final value."""
    target = max(peer.final, ZERO)
    return ours.time_to(target) / peer.time_to(target)


def row(task: Task, seeds: int, panels: dict[str, Curves]) -> list[object]:
    peers = tuned_peers(
        task, lambda peer: stored_score(str(task), peer, lambda: train(peer, task, 0).final)
    )
    best, adam = peers[0], next(peer for peer in peers if peer.inner == "Adam")
    plotted = task.decay > 0 and (task.data, task.network) in NETWORKS
    # Keeps the imports and allocations of a first call off the clock.
    best.train(task, task.model(0), [ALL] * 3, 3)
    train_full_batch(task, task.model(0), 0.0)
    figures = []
    for seed in range(seeds):
        peer = train(best, task, seed, every=1)
        target = max(peer.final, ZERO)
        ours = train_full_batch(task, task.model(seed), _PATIENCE * peer.trace[-1][0], target)
        figures.append([peer.final, peer.time_to(target), share(ours, peer)])
        if not seed:
            plain = peer if adam == best else train(adam, task, seed, every=1)
            against_adam = [f"{plain.final:.4g}", share(ours, plain)]
            if plotted:
                curves = {"SRDescent": ours.trace, "best peer": peer.trace, "Adam": plain.trace}
                panels[f"{task.network}, {task.risk}"] = curves
    value, seconds, median_share = map(median, zip(*figures))
    return [task, best, f"{value:.4g}", seconds, median_share, *against_adam]


def tasks(risk: str, full: bool) -> Iterator[Task]:
    for decay in (1e-3, 0.0)[: 1 + full]:
        for data, network in NETWORKS[: None if full else 1]:
            yield Task.of(data, network, risk, decay)
    if risk == "CVaR":
        yield Task.of("mnist", "linear", risk)
    elif full:
        yield from (Task.of(data, network, risk) for data, network in TABLES)
        yield Task.of("sites", "tanh perceptron", risk, site_groups=200)


def run_risk(risk: str, report: Report, full: bool) -> None:
    panels: dict[str, Curves] = {}
    rows = (row(task, 1, panels) for task in tasks(risk, full))
    report.table(f"Our time to the best peer's final value, {risk}", HEADER, rows)
    report.plot(panels, "objective", ZERO, columns=5, log_time=False)
