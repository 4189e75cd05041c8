"""Minibatch training against the best tuned peer, on the same batches."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from statistics import median

import torch
from torch import nn

from .loops import Peer, Watch, train_on_batches
from .tasks import Rows, Task
from .training import share
from .tuning import stored_score, tuned_peers

#: Each peer's first guess. Prodigy's is a multiple of the rate that it measures.
RATES = {"Adam": 0.008, "Muon": 0.008, "Schedule-Free": 0.02, "Prodigy": 1.0}
# Both sides are measured this many times in a run, and we may take twice as many batches.
_MEASUREMENTS, _PATIENCE = 40, 2
HEADER = ["task", "best peer", "its loss", "ours over that", "time a batch, over the peer's"]
HEADER += ["our share of its time to its loss"]
HEADER += ["held-out worst loss, ours / peer", "held-out worst accuracy, ours / peer"]


@dataclass(frozen=True)
class Contest:
    """A task split three to one, and `count` batches of `size`."""

    task: Task
    held_out: Task
    size: int
    count: int

    @staticmethod
    def of(whole: Task, size: int, count: int) -> "Contest":
        order = torch.randperm(len(whole.x), generator=torch.Generator().manual_seed(0))
        edge = len(order) // 4
        return Contest(whole.subset(order[edge:]), whole.subset(order[:edge]), size, count)

    def batches(self, seed: int, times: int = 1) -> list[Rows]:
        generator, samples = torch.Generator().manual_seed(seed), len(self.task.x)
        epochs = range(math.ceil(times * self.count / (samples // self.size)))
        orders = (torch.randperm(samples, generator=generator) for _ in epochs)
        whole = [rows for o in orders for rows in o.split(self.size) if len(rows) == self.size]
        return whole[: times * self.count]

    def peer(self, peer: Peer, seed: int, every: int | None = None) -> tuple[Watch, nn.Module]:
        model = self.task.model(seed)
        return peer.train(self.task, model, self.batches(seed), every or self.count), model

    def score(self, peer: Peer) -> float:
        return stored_score(
            f"{self.task}, {self.count} batches of {self.size}",
            peer,
            lambda: self.peer(peer, 0)[0].final,
        )

    def peers(self) -> list[Peer]:
        return tuned_peers(self.task, self.score, RATES)

    def row(self, seeds: range) -> list[object]:
        best = self.peers()[0]
        # Keeps the imports and allocations of a first call off the clock.
        best.train(self.task, self.task.model(0), self.batches(0)[:3], 3)
        train_on_batches(self.task, self.task.model(0), self.batches(0)[:3], 3)
        medians = [median(c) for c in zip(*(self._figures(best, seed) for seed in seeds))]
        losses, accuracies = medians[4:6], medians[6:]
        return [
            self.task,
            best,
            *medians[:4],
            "{:.3g} / {:.3g}".format(*losses),
            "" if math.isnan(accuracies[0]) else "{:.1%} / {:.1%}".format(*accuracies),
        ]

    def _figures(self, best: Peer, seed: int) -> list[float]:
        every, model, at_the_end = (
            math.gcd(self.count, self.count // _MEASUREMENTS),
            self.task.model(seed),
            [],
        )
        peer, theirs = self.peer(best, seed, every)
        values: list[float] = []

        def measure(model: nn.Module) -> float:
            values.append(self.task.value(model))
            if len(values) * every == self.count:
                at_the_end.extend(self.held_out.worst_group(model))
            return values[-1]

        def batches() -> Iterator[Rows]:
            for number, rows in enumerate(self.batches(seed, _PATIENCE)):
                if number >= self.count and min(values) <= peer.final:
                    return
                yield rows

        ours = train_on_batches(self.task, model, batches(), every, measure)
        seconds, value = ours.trace[self.count // every - 1]
        unseen = zip(at_the_end, self.held_out.worst_group(theirs))
        ratios = value / peer.final, seconds / peer.trace[-1][0], share(ours, peer)
        return [peer.final, *ratios, *(figure for pair in unseen for figure in pair)]
