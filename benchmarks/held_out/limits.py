"""Limits on a classifier's rates, and fairlearn's `ExponentiatedGradient` as the peer."""

import time
from collections.abc import Callable
from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from torch_srd import Constrained, group_means

from ..tasks import Rows, Task
from .stored import stored
from .tasks import BINARY_TABLES, Split, attribute_of, split_of, visits_by_health

Batch = tuple[Task, Rows]


@dataclass(frozen=True)
class Limit:
    """A limit on the largest of some rates, for training under `Mean()`.

    `rates` takes each row's decision or probability, its label and its attribute. `moment` is
    fairlearn's name for the same limit, if it has one.
    """

    name: str
    allowed: float
    rates: Callable[[Tensor, Tensor, Tensor], list[Tensor]]
    moment: str | None = None

    def fn(self, model: nn.Module, batch: Batch) -> Constrained:
        task, rows = batch
        logits = model(task.x[rows])
        losses = F.cross_entropy(logits, task.y[rows], reduction="none")
        return Constrained(losses, self._excesses(logits.softmax(dim=1)[:, 1], batch))

    def metric(self, model: nn.Module, batch: Batch) -> Constrained:
        task, rows = batch
        predicted = model(task.x[rows]).argmax(dim=1)
        errors = (predicted != task.y[rows]).float()
        return Constrained(errors, self._excesses(predicted.float(), batch))

    @torch.no_grad()
    def scores(self, task: Task, model: nn.Module) -> tuple[float, float]:
        """Return the accuracy, and the rate or gap that is limited."""
        return self.scores_of_decisions(task, model(task.x).argmax(dim=1).float())

    def scores_of_decisions(self, task: Task, positive: Tensor) -> tuple[float, float]:
        """`positive` is each row's chance of being put in class 1."""
        accuracy = 1 - (positive - task.y).abs().mean()
        return float(accuracy), float(max(self.rates(positive, task.y, attribute_of(task))))

    def _excesses(self, positive: Tensor, batch: Batch) -> list[Tensor]:
        task, rows = batch
        rates = self.rates(positive, task.y[rows], attribute_of(task)[rows])
        return [rate - self.allowed for rate in rates]


def _gaps(rates: Tensor) -> list[Tensor]:
    # A minibatch may hold only one of the two groups.
    gap = rates[-1] - rates[0]
    return [gap, -gap]


def _parity_gaps(positive: Tensor, _: Tensor, attribute: Tensor) -> list[Tensor]:
    return _gaps(group_means(positive, attribute))


def _opportunity_gaps(positive: Tensor, y: Tensor, attribute: Tensor) -> list[Tensor]:
    return _gaps(group_means(positive[y == 1], attribute[y == 1]))


def _false_alarms(positive: Tensor, y: Tensor, _: Tensor) -> list[Tensor]:
    return [group_means(positive, y)[0]]


PARITY = Limit("demographic parity", 0.05, _parity_gaps, "DemographicParity")
OPPORTUNITY = Limit("equal opportunity", 0.05, _opportunity_gaps, "TruePositiveRateParity")
FALSE_ALARMS = Limit("false alarms", 0.1, _false_alarms)

#: A perceptron trained without these limits stays under half of them.
_SLACK = [(visits_by_health, PARITY), (visits_by_health, OPPORTUNITY)]
LIMITED = [
    (make, limit)
    for make in BINARY_TABLES
    for limit in (PARITY, OPPORTUNITY, FALSE_ALARMS)
    if (make, limit) not in _SLACK
]


def _difference_bound(limit: Limit, train: Task) -> float:
    """fairlearn bounds each group's distance from the overall rate, not the gap between them.

    That distance is the gap times the other group's share, so the larger share decides.
    """
    attribute = attribute_of(train)
    counted = attribute[train.y == 1] if limit is OPPORTUNITY else attribute
    return limit.allowed * float(counted.bincount().max() / len(counted))


def _exponentiated_gradient(split: Split, limit: Limit, seed: int) -> list[float]:
    from fairlearn import reductions
    from sklearn.ensemble import HistGradientBoostingClassifier
    from sklearn.linear_model import LogisticRegression

    train, validation, test = split
    x, y, started = train.x.double().numpy(), train.y.numpy(), time.process_time()
    learners = [
        LogisticRegression(max_iter=1000),
        HistGradientBoostingClassifier(max_iter=60, max_depth=3, random_state=seed),
    ]
    held_out = validation.x.double().numpy(), validation.y.numpy()
    learner = max(learners, key=lambda learner: learner.fit(x, y).score(*held_out))
    moment = getattr(reductions, limit.moment)(difference_bound=_difference_bound(limit, train))
    mixture = reductions.ExponentiatedGradient(learner, moment)
    mixture.fit(x, y, sensitive_features=attribute_of(train).numpy())
    seconds = time.process_time() - started

    # It draws a classifier for each row. The expectation spares it the noise of those draws.
    positive = sum(
        weight * mixture.predictors_[index].predict(test.x.double().numpy())
        for index, weight in mixture.weights_.items()
        if weight > 0
    )
    return [*limit.scores_of_decisions(test, torch.from_numpy(positive)), seconds]


def fairlearn_results(make: Callable[[], Split], limit: Limit, seed: int) -> list[float]:
    """Return the peer's test accuracy, its test gap and its CPU seconds."""
    if limit.moment is None:
        raise ValueError(f"fairlearn offers no limit on {limit.name}")
    name = f"{make.__name__}-{limit.moment}-{limit.allowed}-{seed}"
    return stored(name, lambda: _exponentiated_gradient(split_of(make, seed), limit, seed))
