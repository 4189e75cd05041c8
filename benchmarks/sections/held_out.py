"""The worst group on test rows: `fit` against peers that are tuned on the same validation rows."""

import time
import warnings
from collections.abc import Callable, Iterator

import numpy as np
import torch

from torch_srd import fit

from ..held_out.peers import BATCH, run_peers
from ..held_out.tasks import DEVELOPMENT, OTHERS, Split, scores, split_of
from ..report import Report
from ..tasks import ALL, Task

HEADER = ["task", "best peer", "its accuracy", "ours, one batch", "ours, minibatches"]
HEADER += ["least peer loss", "ours, one batch", "ours, minibatches"]
HEADER += ["time over the grid's, one batch", "minibatches"]


class Shuffled:
    """The same batches as the peers'. A `DataLoader` would add its own cost to one side."""

    def __init__(self, task: Task) -> None:
        self._task = task

    def __iter__(self) -> Iterator[tuple[Task, torch.Tensor]]:
        return ((self._task, rows) for rows in torch.randperm(len(self._task.x)).split(BATCH))


def ours(split: Split, seed: int, whole: bool, epochs: int | None = None) -> list[float]:
    train, validation, test = split
    model, started = train.model(seed), time.perf_counter()
    pieces = lambda batch: batch[0].pieces(model, batch[1])
    data = (train, ALL) if whole else Shuffled(train)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "some groups have too few")
        fit(
            model,
            pieces,
            data,
            (validation, ALL),
            train.objective,
            max_epochs=epochs,
            progress=False,
        )
    seconds = time.perf_counter() - started
    return [*scores(test, model), seconds]


def row(make: Callable[[], Split], seeds: range) -> list[object]:
    runs = []
    for seed in seeds:
        split = split_of(make, seed)
        peers = run_peers(split, seed)
        # Keeps the imports and allocations of a first call off the clock.
        ours(split, seed, True, epochs=2)
        runs.append([ours(split, seed, True), ours(split, seed, False), *peers.values()])
    losses, accuracies, seconds = np.mean(runs, axis=0).T
    best = int(np.argmin(losses[2:]) if np.isnan(accuracies[0]) else np.argmax(accuracies[2:]))
    percent = ["" if np.isnan(a) else f"{a:.1%}" for a in accuracies[[2 + best, 0, 1]]]
    figures = [losses[2:].min(), *losses[:2], *(seconds[:2] / seconds[-1])]
    return [make.__name__.replace("_", " "), list(peers)[best], *percent, *map(float, figures)]


def run(report: Report, full: bool) -> None:
    seeds, count = range(10, 13 if full else 11), None if full else 1
    for title, tasks in ("Development tasks", DEVELOPMENT), ("Other tasks", OTHERS):
        report.table(title, HEADER, (row(make, seeds) for make in tasks[:count]))
