"""Training loops, ours and the peers', each of which returns its objective against time."""

import math
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from torch_srd import RobustLoss, SRDescent, group_means

from .peers import scalar_loss
from .peers.muon import Muon
from .tasks import Rows, Task

#: The figure that a run is judged by. The default is the training objective.
Measure = Callable[[nn.Module], float]


class Watch:
    """Records (seconds, objective) on request, off the clock."""

    def __init__(self) -> None:
        self.trace: list[tuple[float, float]] = []
        self._origin = time.perf_counter()

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self._origin

    @property
    def final(self) -> float:
        value = self.trace[-1][1]
        return math.inf if math.isnan(value) else value

    def record(self, value: Callable[[], float]) -> None:
        now = self.seconds
        self.trace.append((now, value()))
        self._origin += self.seconds - now

    def time_to(self, target: float) -> float:
        return next((seconds for seconds, value in self.trace if value <= target), math.inf)


@dataclass(frozen=True)
class Peer:
    """An inner optimizer on the objective. With `eta` it is Sagawa and others' group DRO.

    With `robust`, the loss is our `RobustLoss`.
    """

    inner: str
    lr: float
    eta: float | None = None
    robust: bool = False

    def __str__(self) -> str:
        if self.inner == "L-BFGS":
            return self.inner
        if self.eta is None:
            return f"{'RobustLoss, ' * self.robust}{self.inner} {self.lr:.2g}"
        return f"group DRO {self.eta:.2g}, {self.inner} {self.lr:.2g}"

    def train(
        self,
        task: Task,
        model: nn.Module,
        batches: list[Rows],
        every: int,
        measure: Measure | None = None,
    ) -> Watch:
        if self.inner == "L-BFGS":
            return _train_lbfgs(task, model, len(batches))
        optimizers = self._optimizers(model)
        averaging = [opt for opt in optimizers if hasattr(opt, "eval")]
        cosine = torch.optim.lr_scheduler.CosineAnnealingLR
        schedules = [cosine(opt, len(batches)) for opt in optimizers if opt not in averaging]
        loss = self._loss(task)

        def value() -> float:
            for opt in averaging:
                opt.eval()
            result = (measure or task.value)(model)
            for opt in averaging:
                opt.train()
            return result

        for opt in averaging:
            opt.train()
        watch = Watch()
        for step, rows in enumerate(batches, start=1):
            model.zero_grad()
            loss(task.losses(model, rows), task.groups[rows]).backward()
            _add_decay(task, model)
            for each in (*optimizers, *schedules):
                each.step()
            if step % every == 0 or step == len(batches):
                watch.record(value)
        for opt in averaging:
            opt.eval()
        return watch

    def _loss(self, task: Task) -> Callable[[Tensor, Tensor], Tensor]:
        if self.eta is not None:
            return _group_dro(task, self.eta)
        grouped = task.risk != "CVaR"
        if self.robust:
            criterion = RobustLoss(task.objective)
            return lambda losses, groups: criterion(losses, groups if grouped else None)
        plain = scalar_loss(task.objective)
        return lambda losses, groups: plain(group_means(losses, groups) if grouped else losses)

    def _optimizers(self, model: nn.Module) -> list[torch.optim.Optimizer]:
        parameters = [p for p in model.parameters() if p.requires_grad]
        if self.inner == "fused AdamW":
            return [torch.optim.AdamW(parameters, self.lr, weight_decay=0, fused=True)]
        if self.inner == "Adam":
            return [torch.optim.Adam(parameters, self.lr, foreach=True)]
        if self.inner == "Schedule-Free":
            from schedulefree import AdamWScheduleFree

            return [AdamWScheduleFree(parameters, self.lr, warmup_steps=10)]
        if self.inner == "Prodigy":
            from prodigyopt import Prodigy

            return [Prodigy(parameters, d_coef=self.lr)]
        others = torch.optim.Adam([p for p in parameters if p.ndim < 2], self.lr, foreach=True)
        return [Muon([p for p in parameters if p.ndim >= 2], self.lr), others]


def _group_dro(task: Task, eta: float) -> Callable[[Tensor, Tensor], Tensor]:
    count = int(task.groups.max()) + 1
    scores = torch.zeros(count)

    def loss(losses: Tensor, groups: Tensor) -> Tensor:
        sums = torch.zeros(count).index_add(0, groups, losses)
        means = sums / groups.bincount(minlength=count).clamp(min=1)
        scores.add_(means.detach(), alpha=eta)
        return scores.softmax(0) @ means

    return loss


def _add_decay(task: Task, model: nn.Module) -> None:
    """Decay is part of the objective, so it goes into the gradient and is not decoupled."""
    if task.decay:
        for parameter in model.parameters():
            parameter.grad.add_(parameter.detach(), alpha=task.decay)


def _train_lbfgs(task: Task, model: nn.Module, evaluations: int) -> Watch:
    """Strong Wolfe steps until the evaluations are spent or the line search gives up."""
    limits = {"max_iter": evaluations, "max_eval": evaluations, "history_size": 30}
    tolerances = {"tolerance_grad": 0, "tolerance_change": 0, "line_search_fn": "strong_wolfe"}
    opt = torch.optim.LBFGS(model.parameters(), **limits, **tolerances)
    loss, watch = scalar_loss(task.objective), Watch()

    def closure() -> float:
        opt.zero_grad()
        risk = loss(task.pieces(model))
        risk.backward()
        _add_decay(task, model)
        value = risk.item() + task.penalty(model)
        if math.isnan(value):
            raise FloatingPointError("the line search cannot recover from NaN.")
        watch.record(lambda: min(watch.final if watch.trace else math.inf, value))
        return value

    try:
        opt.step(closure)
    except ArithmeticError:
        return watch
    return watch


def train_full_batch(
    task: Task, model: nn.Module, seconds: float, target: float = -math.inf
) -> Watch:
    """The plain loop with default settings, for at least one step."""
    opt, watch = SRDescent(model.parameters(), task.objective, weight_decay=task.decay), Watch()
    while not watch.trace or not (opt.done or watch.seconds > seconds or watch.final <= target):
        opt.step(lambda: task.pieces(model))
        watch.record(lambda: opt.info.value)
    return watch


def train_on_batches(
    task: Task,
    model: nn.Module,
    batches: Iterable[Rows],
    every: int,
    measure: Measure | None = None,
) -> Watch:
    """The plain loop with default settings, and no schedule."""
    opt, watch = SRDescent(model.parameters(), task.objective, weight_decay=task.decay), Watch()
    for step, rows in enumerate(batches, start=1):
        opt.step(lambda rows=rows: task.pieces(model, rows))
        if step % every == 0:
            watch.record(lambda: (measure or task.value)(model))
    return watch
