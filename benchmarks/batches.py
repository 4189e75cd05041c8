"""Minibatch training against the best tuned peer, on the same batches."""

import math
from dataclasses import dataclass
from statistics import median

import torch
from torch import nn

from .loops import Peer, Watch, train_on_batches
from .tasks import Rows, Task
from .tuning import tuned_peers

#: Each peer's first guess. Prodigy's is a multiple of the rate that it measures.
RATES = {"Adam": 0.008, "Muon": 0.008, "Schedule-Free": 0.02, "Prodigy": 1.0}
# Our schedule's lengths, as shares of the peer's, tried until one ends at the peer's value.
_SHORTER = (0.25, 0.35, 0.5, 0.7)
# The float32 losses of a separated data set end at or near 0. Below this all count as equal.
_ZERO = 1e-7
HEADER = ["task", "best peer", "its loss", "ours over that", "time over the peer's"]
HEADER += ["share of its time to its loss", "no schedule, over its loss"]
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

    def batches(self, seed: int, share: float = 1.0) -> list[Rows]:
        generator, samples = torch.Generator().manual_seed(seed), len(self.task.x)
        epochs = range(math.ceil(self.count / (samples // self.size)))
        orders = (torch.randperm(samples, generator=generator) for _ in epochs)
        whole = [rows for o in orders for rows in o.split(self.size) if len(rows) == self.size]
        return whole[: round(share * self.count)]

    def peer(self, peer: Peer, seed: int) -> tuple[Watch, nn.Module]:
        model = self.task.model(seed)
        return peer.train(self.task, model, self.batches(seed), self.count), model

    def ours(self, seed: int, share: float = 1.0, cosine: bool = True) -> tuple[Watch, nn.Module]:
        model = self.task.model(seed)
        return train_on_batches(self.task, model, self.batches(seed, share), cosine), model

    def best_peer(self, rates: dict[str, float]) -> Peer:
        key = f"{self.task}, {self.count} batches of {self.size}"
        return tuned_peers(key, self.task, lambda peer: self.peer(peer, 0)[0].final, rates)[0]

    def row(self, seeds: int, rates: dict[str, float] = RATES) -> list[object]:
        best = self.best_peer(rates)
        # Keeps the imports and allocations of a first call off the clock.
        best.train(self.task, self.task.model(0), self.batches(0)[:2], 2)
        self.ours(0, 2 / self.count)
        medians = [median(c) for c in zip(*(self._figures(best, seed) for seed in range(seeds)))]
        losses, accuracies = medians[5:7], medians[7:]
        return [
            self.task,
            best,
            *medians[:5],
            "{:.3g} / {:.3g}".format(*losses),
            "" if math.isnan(accuracies[0]) else "{:.1%} / {:.1%}".format(*accuracies),
        ]

    def _figures(self, best: Peer, seed: int) -> list[float]:
        (peer, theirs), (ours, model) = self.peer(best, seed), self.ours(seed)
        seconds, target = peer.trace[-1][0], max(peer.final, _ZERO)
        soonest = ours.time_to(target)
        if soonest < math.inf:
            shorter = (self.ours(seed, share)[0].time_to(target) for share in _SHORTER)
            soonest = next((time for time in shorter if time < math.inf), soonest)
        constant = self.ours(seed, cosine=False)[0]
        unseen = zip(*(self.held_out.worst_group(each) for each in (model, theirs)))
        return [
            peer.final,
            max(ours.final, _ZERO) / target,
            ours.trace[-1][0] / seconds,
            soonest / seconds,
            max(constant.final, _ZERO) / target,
            *(figure for pair in unseen for figure in pair),
        ]
