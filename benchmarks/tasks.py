"""Models on real data, and the loops that train them."""

import math
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from torch_srd import CVaR, Max, Objective, SRDescent, group_means

from .peers import scalar_loss
from .problems import breast_cancer, diabetes, digits, randhie

Rows = Tensor | slice
ALL = slice(None)


@dataclass(frozen=True)
class Task:
    """`risk` is "worst group" or "CVaR", of the worst 10%."""

    data: str
    network: str
    risk: str
    decay: float
    x: Tensor
    y: Tensor
    groups: Tensor

    @staticmethod
    def of(data: str, network: str, risk: str, decay: float = 1e-3) -> "Task":
        """The groups are the classes of digits, and otherwise cross two binary attributes."""
        x, y = {f.__name__: f for f in (digits, breast_cancer, diabetes, randhie)}[data]()
        if data == "digits":
            groups = y
        else:
            other = y if data == "breast_cancer" else x[:, 6 if data == "randhie" else 0] > 0
            groups = 2 * (x[:, 1] > 0) + other
        return Task(
            data, network, risk, decay, x.float(), y.float() if y.is_floating_point() else y, groups
        )

    def __str__(self) -> str:
        return f"{self.data}, {self.network}, {self.risk}"

    def subset(self, rows: Rows) -> "Task":
        return replace(
            self, x=self.x[rows].clone(), y=self.y[rows].clone(), groups=self.groups[rows].clone()
        )

    @property
    def objective(self) -> Objective:
        return CVaR(0.1) if self.risk == "CVaR" else Max()

    def model(self, seed: int) -> nn.Module:
        torch.manual_seed(seed)
        inputs, outputs = (
            self.x.shape[1],
            1 if self.y.is_floating_point() else int(self.y.max()) + 1,
        )
        if self.network == "linear":
            return nn.Linear(inputs, outputs)
        if self.network == "convolutional":
            first = nn.Unflatten(1, (1, 8, 8)), nn.Conv2d(1, 8, 3), nn.ReLU()
            second = nn.Conv2d(8, 16, 3, stride=2), nn.ReLU(), nn.Flatten()
            return nn.Sequential(*first, *second, nn.Linear(64, outputs))
        activation = {"ReLU": nn.ReLU, "tanh": nn.Tanh}[self.network]
        return nn.Sequential(nn.Linear(inputs, 64), activation(), nn.Linear(64, outputs))

    def losses(self, model: nn.Module, rows: Rows = ALL) -> Tensor:
        outputs, targets = model(self.x[rows]), self.y[rows]
        if targets.is_floating_point():
            return (outputs.squeeze(1) - targets).square()
        return F.cross_entropy(outputs, targets, reduction="none")

    def pieces(self, model: nn.Module, rows: Rows = ALL) -> Tensor:
        losses = self.losses(model, rows)
        return losses if self.risk == "CVaR" else group_means(losses, self.groups[rows])

    def penalty(self, model: nn.Module) -> Tensor:
        return self.decay / 2 * sum(p.square().sum() for p in model.parameters())

    @torch.no_grad()
    def value(self, model: nn.Module) -> float:
        return float(self.objective(self.pieces(model)) + self.penalty(model))


class Watch:
    """Records (seconds, objective) on request, off the clock."""

    def __init__(self) -> None:
        self.trace: list[tuple[float, float]] = []
        self._origin = time.perf_counter()

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self._origin

    def record(self, value: Callable[[], float]) -> None:
        now = self.seconds
        self.trace.append((now, value()))
        self._origin += self.seconds - now


def train_adam(
    task: Task, model: nn.Module, batches: list[Rows], lr: float, eta: float | None, every: int
) -> Watch:
    """Adam with a cosine schedule. With `eta` it is Sagawa and others' group DRO."""
    opt = torch.optim.Adam(model.parameters(), lr, weight_decay=task.decay)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(opt, len(batches))
    loss, count = scalar_loss(task.objective), int(task.groups.max()) + 1
    scores, watch = torch.zeros(count), Watch()
    for step, rows in enumerate(batches, start=1):
        opt.zero_grad()
        if eta is None:
            loss(task.pieces(model, rows)).backward()
        else:
            groups = task.groups[rows]
            sums = torch.zeros(count).index_add(0, groups, task.losses(model, rows))
            means = sums / groups.bincount(minlength=count).clamp(min=1)
            scores += eta * means.detach()
            (scores.softmax(0) @ means).backward()
        opt.step()
        schedule.step()
        if step % every == 0 or step == len(batches):
            watch.record(lambda: task.value(model))
    return watch


def train_lbfgs(task: Task, model: nn.Module, evaluations: int, history: int) -> Watch:
    """Strong Wolfe steps until the evaluations are spent or the line search gives up."""
    limits = {"max_iter": evaluations, "max_eval": evaluations, "history_size": history}
    tolerances = {"tolerance_grad": 0, "tolerance_change": 0, "line_search_fn": "strong_wolfe"}
    opt = torch.optim.LBFGS(model.parameters(), **limits, **tolerances)
    loss, watch = scalar_loss(task.objective), Watch()

    def closure() -> Tensor:
        opt.zero_grad()
        value = loss(task.pieces(model)) + task.penalty(model)
        value.backward()
        watch.record(lambda: min(value.item(), watch.trace[-1][1] if watch.trace else math.inf))
        return value

    opt.step(closure)
    return watch


def train_full_batch(task: Task, model: nn.Module, seconds: float) -> Watch:
    opt, watch = SRDescent(model.parameters(), task.objective, weight_decay=task.decay), Watch()
    while not opt.done and watch.seconds < seconds:
        opt.step(lambda: task.pieces(model))
        watch.record(lambda: opt.info.value)
    return watch


def train_on_batches(task: Task, model: nn.Module, batches: list[Rows], cosine: bool) -> Watch:
    opt = SRDescent(model.parameters(), task.objective, weight_decay=task.decay)
    schedule, watch = torch.optim.lr_scheduler.CosineAnnealingLR(opt, len(batches)), Watch()
    for rows in batches:
        opt.step(lambda rows=rows: task.pieces(model, rows))
        if cosine:
            schedule.step()
    watch.record(lambda: task.value(model))
    return watch


def best_setting(
    settings: Iterable[Callable[[int], Watch]],
) -> tuple[Callable[[int], Watch], Watch]:
    """Return the setting that ends lowest on seed 0, with that run."""
    runs = [(setting, setting(0)) for setting in settings]
    return min(runs, key=lambda run: (math.isnan(end := run[1].trace[-1][1]), end))
