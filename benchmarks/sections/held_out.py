"""Test rows: `fit` against peers that are tuned on the same validation rows."""

import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import torch
from torch import Tensor, nn

from torch_srd import Mean, Objective, fit, group_means

from ..held_out.limits import LIMITED, Batch, Limit, fairlearn_results
from ..held_out.peers import BATCH, peer_results
from ..held_out.tasks import DEVELOPMENT, OTHERS, Split, scores, split_of
from ..report import Report
from ..tasks import ALL, Task

Function = Callable[[nn.Module, Batch], object]
_BOTH = ["ours, one batch", "minibatches"]
HEADER = ["task", "best peer", "its accuracy", *_BOTH, "least peer loss", *_BOTH]
HEADER += ["time over the grid's, one batch", "minibatches"]
LIMITS_HEADER = ["limit", "runs", "held", "fairlearn's held", "accuracy", "fairlearn's"]


class Shuffled:
    """The same batches as the peers'. A `DataLoader` would add its own cost to one side."""

    def __init__(self, task: Task) -> None:
        self._task = task

    def __iter__(self) -> Iterator[tuple[Task, torch.Tensor]]:
        return ((self._task, rows) for rows in torch.randperm(len(self._task.x)).split(BATCH))


def _losses(model: nn.Module, batch: Batch) -> Tensor:
    return batch[0].pieces(model, batch[1])


def _errors(model: nn.Module, batch: Batch) -> Tensor:
    task, rows = batch
    return group_means(model(task.x[rows]).argmax(dim=1) != task.y[rows], task.groups[rows])


def fitted(
    split: Split,
    seed: int,
    whole: bool,
    metric: Function | None,
    fn: Function = _losses,
    objective: Objective | None = None,
    epochs: int | None = None,
) -> tuple[nn.Module, float]:
    """Return the model, and the CPU seconds that it took."""
    train, validation, _ = split
    model, started = train.model(seed), time.process_time()
    data = (train, ALL) if whole else Shuffled(train), (validation, ALL)
    options = {"metric": metric and partial(metric, model), "max_epochs": epochs}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        fit(
            model,
            partial(fn, model),
            *data,
            objective or train.objective,
            progress=False,
            **options,
        )
    return model, time.process_time() - started


def ours(split: Split, seed: int, whole: bool) -> list[float]:
    """The loss is that of a run without a metric. The accuracy and time are of one with it."""
    model, seconds = fitted(split, seed, whole, None)
    loss, accuracy = scores(split[2], model)
    if not np.isnan(accuracy):
        model, seconds = fitted(split, seed, whole, _errors)
        accuracy = scores(split[2], model)[1]
    return [loss, accuracy, seconds]


def row(make: Callable[[], Split], seeds: range) -> list[object]:
    runs = []
    for seed in seeds:
        split, peers = split_of(make, seed), peer_results(make, seed)
        # Keeps the imports and allocations of a first call off the clock.
        fitted(split, seed, True, None, epochs=2)
        runs.append([ours(split, seed, True), ours(split, seed, False), *peers.values()])
    losses, accuracies, seconds = np.mean(runs, axis=0).T
    best = int(np.argmin(losses[2:]) if np.isnan(accuracies[0]) else np.argmax(accuracies[2:]))
    percent = ["" if np.isnan(a) else f"{a:.1%}" for a in accuracies[[2 + best, 0, 1]]]
    figures = [losses[2:].min(), *losses[:2], *(seconds[:2] / seconds[-1])]
    return [make.__name__.replace("_", " "), list(peers)[best], *percent, *map(float, figures)]


def limit_row(limit: Limit, tasks: list[Callable[[], Split]], seeds: range) -> list[object]:
    runs = []
    for make in (make for make in tasks if (make, limit) in LIMITED):
        for seed in seeds:
            split = split_of(make, seed)
            model, _ = fitted(split, seed, True, limit.metric, limit.fn, Mean())
            peer = fairlearn_results(make, limit, seed)[:2] if limit.moment else [np.nan] * 2
            runs.append([*limit.scores(split[2], model), *peer])
    accuracy, rates, peer_accuracy, peer_rates = np.array(runs).T
    held, peer_held = (int((each <= limit.allowed).sum()) for each in (rates, peer_rates))
    peer = [peer_held, f"{peer_accuracy.mean():.1%}"] if limit.moment else ["", ""]
    return [limit.name, len(runs), held, peer[0], f"{accuracy.mean():.1%}", peer[1]]


def run(report: Report, full: bool) -> None:
    seeds, count = range(10, 13 if full else 11), None if full else 1
    for title, tasks in ("Development tasks", DEVELOPMENT), ("Other tasks", OTHERS):
        report.table(title, HEADER, (row(make, seeds) for make in tasks[:count]))
        if full:
            limits = dict.fromkeys(limit for _, limit in LIMITED)
            rows = (limit_row(limit, tasks, seeds) for limit in limits)
            report.table(f"{title}, under a limit", LIMITS_HEADER, rows)
