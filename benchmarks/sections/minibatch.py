"""Minibatch training with a cosine schedule, against a tuned peer on the same batches."""

from statistics import median

import torch
from torch import nn

from ..report import Report
from ..tasks import Rows, Task, Watch, best_setting, train_adam, train_on_batches

# Data, network, weight decay, batch size and number of batches.
SETUPS = [
    ("breast_cancer", "ReLU", 1e-2, 32, 600),
    ("digits", "ReLU", 1e-3, 128, 1000),
    ("digits", "convolutional", 1e-3, 64, 800),
    ("digits", "linear", 1e-2, 64, 600),
    ("diabetes", "tanh", 1e-2, 64, 600),
    ("randhie", "ReLU", 1e-3, 256, 800),
    ("digits", "ReLU", 0.0, 64, 400),
]
GRIDS = {
    "worst group": [(lr, eta) for lr in (0.003, 0.01, 0.03) for eta in (0.01, 0.1)],
    "CVaR": [(lr, None) for lr in (0.0003, 0.001, 0.003, 0.01, 0.03, 0.1)],
}


def row(whole: Task, size: int, count: int, seeds: int) -> list[object]:
    order = torch.randperm(len(whole.x), generator=torch.Generator().manual_seed(0))
    held_out, task = whole.subset(order[: len(order) // 4]), whole.subset(order[len(order) // 4 :])
    models: dict[Watch, nn.Module] = {}

    def batches(seed: int) -> list[Rows]:
        generator, samples = torch.Generator().manual_seed(seed), len(task.x)
        epochs = (torch.randperm(samples, generator=generator) for _ in range(count))
        return [rows for epoch in epochs for rows in epoch.split(size)][:count]

    def train(seed: int, setting: tuple[float, float | None] | bool) -> Watch:
        model = task.model(seed)
        if isinstance(setting, bool):
            watch = train_on_batches(task, model, batches(seed), cosine=setting)
        else:
            watch = train_adam(task, model, batches(seed), *setting, every=count)
        models[watch] = model
        return watch

    tuned, _ = best_setting(lambda seed, s=s: train(seed, s) for s in GRIDS[task.risk])
    figures = []
    for seed in range(seeds):
        peer, ours, constant = tuned(seed), train(seed, True), train(seed, False)
        (peer_time, peer_end), (our_time, our_end) = peer.trace[-1], ours.trace[-1]
        unseen = [held_out.objective(held_out.pieces(models[w])).item() for w in (ours, peer)]
        ratios = our_end / peer_end, our_time / peer_time, constant.trace[-1][1] / peer_end
        figures.append([our_end, *ratios, *unseen])
    return [task, task.decay, *map(median, zip(*figures))]


def run(report: Report, full: bool) -> None:
    rows = (
        row(Task.of(data, network, risk, decay), size, count, seeds=3 if full else 1)
        for risk in GRIDS
        for data, network, decay, size, count in SETUPS[: None if full else 1]
    )
    header = ["task", "decay", "our loss", "over the peer's", "time over the peer's"]
    header += ["no schedule, over the peer's", "held out, ours", "held out, peer"]
    report.table("The final training objective, and the held-out risk", header, rows)
