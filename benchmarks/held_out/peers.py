"""The usual cures for a poor worst group, each tuned and stopped early on the validation rows.

A peer's accuracy is that of its checkpoint with the best validation accuracy, and its loss that of
the one with the best validation loss.
"""

import copy
import itertools
import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor, nn

from torch_srd import CVaR

from ..peers import scalar_loss
from ..tasks import Task
from .stored import stored
from .tasks import WITH_ATTRIBUTE, Split, scores, split_of

BATCH, _EPOCHS, _PATIENCE, _ETA = 128, 60, 10, 0.02
_SETTINGS = list(itertools.product((1e-3, 1e-2), (1e-4, 1e-2, 1e-1)))
Loss = Callable[[Tensor, Tensor], Tensor]
#: Learning rates and decays.
Settings = list[tuple[float, float]]


@dataclass
class Selection:
    """The best models so far: by loss, and by accuracy."""

    validation: Task
    least: list[float] = field(default_factory=lambda: [math.inf, math.inf])
    models: list[nn.Module | None] = field(default_factory=lambda: [None, None])

    def offer(self, model: nn.Module) -> tuple[float, float]:
        loss, accuracy = scores(self.validation, model)
        for index, score in enumerate((loss, -accuracy)):
            if score < self.least[index]:
                self.least[index], self.models[index] = score, copy.deepcopy(model)
        return loss, -accuracy

    def tested(self, test: Task) -> list[float]:
        return [
            scores(test, model)[i] if model else math.nan for i, model in enumerate(self.models)
        ]


def _epoch(train: Task, model: nn.Module, opt: torch.optim.Optimizer, loss: Loss) -> None:
    for rows in torch.randperm(len(train.x)).split(BATCH):
        opt.zero_grad()
        loss(train.losses(model, rows), train.groups[rows]).backward()
        opt.step()


def _search(
    train: Task,
    selection: Selection,
    make_loss: Callable[[], Loss],
    seed: int,
    settings: Settings = _SETTINGS,
) -> None:
    for lr, decay in settings:
        model, loss, least, waited = train.model(seed), make_loss(), (math.inf, math.inf), 0
        opt = torch.optim.Adam(model.parameters(), lr, weight_decay=decay, fused=True)
        for _ in range(_EPOCHS):
            _epoch(train, model, opt, loss)
            found = selection.offer(model)
            waited = 0 if any(new < old for new, old in zip(found, least)) else waited + 1
            least = tuple(map(min, least, found))
            if waited == _PATIENCE:
                break


def _mean(losses: Tensor, _: Tensor) -> Tensor:
    return losses.mean()


def plain(train: Task, selection: Selection, seed: int) -> None:
    _search(train, selection, lambda: _mean, seed)


def batch_cvar(train: Task, selection: Selection, seed: int) -> None:
    risk = scalar_loss(CVaR(0.1))
    _search(train, selection, lambda: lambda losses, _: risk(losses), seed)


def _balance(task: Task) -> Tensor:
    counts = task.groups.bincount()
    return len(task.x) / len(counts) / counts


def _weighted(weights: Tensor) -> Callable[[], Loss]:
    return lambda: lambda losses, groups: (losses * weights[groups]).mean()


def reweighting(train: Task, selection: Selection, seed: int) -> None:
    _search(train, selection, _weighted(_balance(train)), seed)


def subsampling(train: Task, selection: Selection, seed: int) -> None:
    members = [(train.groups == g).nonzero()[:, 0] for g in train.groups.unique()]
    plain(train.subset(torch.cat([m[: min(map(len, members))] for m in members])), selection, seed)


def group_dro(train: Task, selection: Selection, seed: int) -> None:
    """With Sagawa and others' adjustment C/√n."""
    counts = train.groups.bincount()
    for constant in (0, 1, 3):

        def make_loss(constant: float = constant) -> Loss:
            logits, adjustments = torch.zeros(len(counts)), constant / counts.sqrt()

            def loss(losses: Tensor, groups: Tensor) -> Tensor:
                sums = torch.zeros(len(counts)).index_add(0, groups, losses)
                means = sums / groups.bincount(minlength=len(counts)).clamp(min=1)
                return logits.add_(means.detach() + adjustments, alpha=_ETA).softmax(0) @ means

            return loss

        _search(train, selection, make_loss, seed)


def last_layer_refit(train: Task, selection: Selection, seed: int) -> None:
    """Kirichenko and others' DFR: its decay is chosen on one half of the validation rows."""
    validation, base = selection.validation, Selection(selection.validation)
    plain(train, base, seed)

    def refitted(task: Task, decay: float) -> nn.Module:
        model = copy.deepcopy(base.models[0])
        head, weights = model[-1], _balance(task)[task.groups]
        features = model[:-1](task.x).detach()
        opt = torch.optim.LBFGS(head.parameters(), max_iter=50, line_search_fn="strong_wolfe")

        def closure() -> Tensor:
            opt.zero_grad()
            losses = task.losses(lambda _: head(features))
            loss = (weights * losses).mean() + decay / 2 * head.weight.square().sum()
            loss.backward()
            return loss

        opt.step(closure)
        return model

    first, second = (validation.subset(slice(start, None, 2)) for start in (0, 1))
    found = {decay: scores(second, refitted(first, decay)) for decay in (1e-3, 1e-2, 0.1, 1, 10)}
    chosen = min(found, key=lambda d: found[d][0]), max(found, key=lambda d: found[d][1])
    selection.models = [refitted(validation, decay) for decay in chosen]


def just_train_twice(train: Task, selection: Selection, seed: int) -> None:
    """Liu and others' JTT (2021): a briefly trained model's errors count more in a second run.

    It uses no training groups. The first run's length, and the errors' share of the loss, are
    chosen at one learning rate and decay. The usual search follows.
    """

    def second_run(choice: tuple[int, float], selection: Selection, settings: Settings) -> float:
        (epochs, share), first = choice, train.model(seed)
        opt = torch.optim.Adam(first.parameters(), 1e-3, fused=True)
        for _ in range(epochs):
            _epoch(train, first, opt, _mean)
        wrong = (first(train.x).argmax(dim=1) != train.y).long()
        weights = torch.tensor([1 - share, share]) * len(wrong) / wrong.bincount(minlength=2)
        _search(replace(train, groups=wrong), selection, _weighted(weights), seed, settings)
        return selection.least[1]

    chosen = min(
        itertools.product((2, 10), (0.35, 0.5)),
        key=lambda choice: second_run(choice, Selection(selection.validation), [(1e-3, 1e-2)]),
    )
    second_run(chosen, selection, _SETTINGS)


def run_peers(split: Split, seed: int, with_jtt: bool = False) -> dict[str, list[float]]:
    """Return each peer's test loss, its test accuracy, and the CPU seconds of its whole search."""
    train, validation, test = split
    jtt = [just_train_twice] if with_jtt else []
    for_groups = [plain, reweighting, subsampling, last_layer_refit, *jtt, group_dro]
    results = {}
    for peer in [plain, batch_cvar] if train.risk == "CVaR" else for_groups:
        selection, started = Selection(validation), time.process_time()
        peer(train, selection, seed)
        seconds = time.process_time() - started
        results[peer.__name__.replace("_", " ")] = [*selection.tested(test), seconds]
    return results


def peer_results(make: Callable[[], Split], seed: int) -> dict[str, list[float]]:
    """Return what `run_peers` does, from a file after the first call."""
    return stored(
        f"{make.__name__}-{seed}",
        lambda: run_peers(split_of(make, seed), seed, with_jtt=make in WITH_ATTRIBUTE),
    )
