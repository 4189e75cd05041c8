"""Full-batch training: how soon we reach the final value of the best tuned peer."""

import math
from collections.abc import Callable, Iterator
from statistics import median

from torch_srd import SRDescent

from ..report import Curves, Report
from ..tasks import ALL, Task, Watch, best_setting, train_adam, train_full_batch, train_lbfgs

STEPS = 1000
RATES, ETAS, HISTORIES = (0.003, 0.015, 0.075), (0.1, 1.0), (20,)


def grids(task: Task) -> dict[str, list[Callable[[int], Watch]]]:
    def adam(lr: float, eta: float | None) -> Callable[[int], Watch]:
        return lambda seed: train_adam(task, task.model(seed), [ALL] * STEPS, lr, eta, every=10)

    peers = {
        "Adam": [adam(lr, None) for lr in RATES],
        "L-BFGS": [lambda s, h=h: train_lbfgs(task, task.model(s), STEPS, h) for h in HISTORIES],
    }
    if task.risk == "worst group":
        peers["group DRO"] = [adam(lr, eta) for lr in RATES for eta in ETAS]
    return peers


def share_of_time(ours: Watch, peer: Watch) -> float:
    seconds, final = peer.trace[-1]
    return next((t / seconds for t, value in ours.trace if value <= final), math.inf)


def run(report: Report, full: bool) -> None:
    models = [("digits", "linear"), ("digits", "ReLU"), ("digits", "tanh"), ("diabetes", "tanh")]
    panels: dict[str, Curves] = {}

    def row(task: Task) -> list[object]:
        tuned = {name: best_setting(grid) for name, grid in grids(task).items()}
        name = min(tuned, key=lambda name: tuned[name][1].trace[-1][1])
        shares, ends = [], []
        for seed in range(3 if full else 1):
            adam, best = (tuned[n][0](seed) if seed else tuned[n][1] for n in ("Adam", name))
            ours = train_full_batch(
                task, task.model(seed), 1.5 * max(adam.trace[-1][0], best.trace[-1][0])
            )
            shares.append([share_of_time(ours, peer) for peer in (adam, best)])
            ends.append([watch.trace[-1][1] for watch in (ours, adam, best)])
            if not seed:
                curves = {"SRDescent": ours.trace, **{n: t[1].trace for n, t in tuned.items()}}
                low = min(value for curve in curves.values() for _, value in curve)
                panels[str(task)] = {n: [(t, v / low - 1) for t, v in c] for n, c in curves.items()}
        return [
            task,
            *(f"{median(end):.4f}" for end in zip(*ends)),
            name,
            *map(median, zip(*shares)),
        ]

    tasks = [
        Task.of(data, network, risk, 1e-2 if data == "diabetes" else 1e-3)
        for risk in ("worst group", "CVaR")
        for data, network in models[: 4 if full else 1]
    ]
    header = ["task", "ours", "Adam", "best peer", "which", "share of Adam's time", "of the best's"]
    report.table("Final values, and our time to each peer's", header, map(row, tasks))
    report.plot(panels, "excess over the lowest value", 1e-4)
    report.table("Steps on digits, linear, worst group", ["method", "steps", "value"], steps())


def steps() -> Iterator[list[object]]:
    task = Task.of("digits", "linear", "worst group")
    for method in ("accelerated", "basic"):
        model = task.model(0)
        opt = SRDescent(model.parameters(), method=method, weight_decay=task.decay)
        while not opt.done:
            opt.step(lambda model=model: task.pieces(model))
        yield [method, opt.info.step, f"{opt.info.value:.7f} {opt.info.status.name}"]
