"""Minibatch training with a cosine schedule, against a tuned peer on the same batches."""

from statistics import median

import torch
from torch import nn

from ..loops import Peer, Watch, train_on_batches
from ..report import Report
from ..tasks import Rows, Task
from ..tuning import tuned_peers

# Data, network, weight decay, batch size and number of batches.
SETUPS = [
    ("digits", "perceptron", 1e-3, 128, 500),
    ("randhie", "tanh perceptron", 1e-3, 256, 500),
    ("digits", "perceptron", 0.0, 64, 400),
]


def row(whole: Task, size: int, count: int, seeds: int) -> list[object]:
    order = torch.randperm(len(whole.x), generator=torch.Generator().manual_seed(0))
    held_out, task = whole.subset(order[: len(order) // 4]), whole.subset(order[len(order) // 4 :])
    models: dict[Watch, nn.Module] = {}

    def batches(seed: int) -> list[Rows]:
        generator, samples = torch.Generator().manual_seed(seed), len(task.x)
        epochs = (torch.randperm(samples, generator=generator) for _ in range(count))
        return [rows for epoch in epochs for rows in epoch.split(size)][:count]

    def train(seed: int, setting: Peer | bool) -> Watch:
        model = task.model(seed)
        if isinstance(setting, bool):
            watch = train_on_batches(task, model, batches(seed), cosine=setting)
        else:
            watch = setting.train(task, model, batches(seed), every=count)
        models[watch] = model
        return watch

    key = f"{task}, batches of {size}"
    tuned = tuned_peers(key, task, lambda peer: train(0, peer).final, {"Adam": 0.008})[0]
    figures = []
    for seed in range(seeds):
        peer, ours, constant = train(seed, tuned), train(seed, True), train(seed, False)
        (peer_time, peer_end), (our_time, our_end) = peer.trace[-1], ours.trace[-1]
        unseen = [held_out.objective(held_out.pieces(models[w])).item() for w in (ours, peer)]
        ratios = our_end / peer_end, our_time / peer_time, constant.trace[-1][1] / peer_end
        figures.append([our_end, *ratios, *unseen])
    return [task, tuned, *map(median, zip(*figures))]


def run(report: Report, full: bool) -> None:
    rows = (
        row(Task.of(data, network, risk, decay), size, count, seeds=3 if full else 1)
        for risk in ("worst group", "CVaR")
        for data, network, decay, size, count in SETUPS[: None if full else 1]
    )
    header = ["task", "peer", "our loss", "over the peer's", "time over the peer's"]
    header += ["no schedule, over the peer's", "held out, ours", "held out, peer"]
    report.table("The final training objective, and the held-out risk", header, rows)
