"""What every model offers the search. The defaults are those of a model that cannot learn."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from torch import Tensor

from ..metrics.base import Metric
from ..metrics.choice import dense_when_due, layerwise_metric, learn, whitened_metric
from ..metrics.diagonal import Diagonal
from ..problem.point import Point
from ..subproblems.cuts import Cuts
from ..subproblems.direction import Direction, Subproblem
from ..subproblems.route import jacobian_is_affordable
from .past import LastStep, Ledger, Past

_KINK_MEMORY = 0.9
FEWEST_SOLVES, MOST_SOLVES = 16, 1000
_ENTRIES, _FEWEST_ROWS = 1 << 18, 30
#: Each model under its name, which checkpoints store.
MODELS: dict[str, type[Model]] = {}


@dataclass(frozen=True)
class Step:
    """A trial."""

    point: Point
    direction: Direction
    #: The actual decrease over the predicted one.
    ratio: float


@dataclass(frozen=True)
class Site:
    """Where a model is built, and from what."""

    point: Point
    past: Past
    #: The user's `gram`, and each entry's share of the largest `lr`.
    gram: str
    shares: Tensor | None

    @property
    def affords_jacobian(self) -> bool:
        auto = self.gram == "auto"
        return jacobian_is_affordable(self.point) if auto else self.gram == "jacobian"

    def learned(self, gradient: Tensor) -> Metric:
        """Return the metric after the last step, given Jᵀy here for that step's y."""
        last = self.past.last
        weights = self.point.maximiser if last is None else last.weights
        if self.past.metric is None:
            first = whitened_metric(self.point, self.shares) if self.affords_jacobian else None
            first = first or layerwise_metric(self.point, weights, None, self.shares)
            metric = first or Diagonal.unit_step(gradient, self.shares)
        else:
            metric = self.past.metric.moved_to(self.point, weights, None)
            metric = dense_when_due(metric, self.point, self.past.ledger.steps)
        if last is None:
            return metric
        change = self.point.comparable(gradient - last.gradient, last.shift)
        return learn(metric, last.shift, change, last.expected(last.gradient))


class Model:
    """A convex model of f around a point, with the metric of its subproblem."""

    name: ClassVar[str]
    #: Whether it holds all of J, and whether it holds gradients from beyond kinks in the pieces.
    has_jacobian = False
    sees_hidden_kinks = False

    def __init_subclass__(cls) -> None:
        if "name" in vars(cls):
            MODELS[cls.name] = cls

    def __init__(self, site: Site, metric: Metric, subproblem: Subproblem) -> None:
        self.site, self.point, self.shares = site, site.point, site.shares
        self.metric, self._subproblem = metric, subproblem

    @classmethod
    def build(cls, site: Site) -> Model:
        """Take the gradients that this model pays for, and let the metric learn from them."""
        raise NotImplementedError

    def use(self, metric: Metric) -> None:
        self.metric = metric
        self._subproblem.rescale(metric)

    def solve(self, epsilon: float, trial: Point | None = None) -> Direction:
        return self._subproblem.solve(epsilon, trial)

    def solve_exactly(self, epsilon: float) -> Direction:
        """Solve with only the gradients that were taken at this very point."""
        return self.solve(epsilon)

    def polished(self, direction: Direction) -> Direction | None:
        """Return nearby weights whose gradients cancel more accurately, if there is a way to."""
        return None

    def exact(self, epsilon: float) -> Model | None:
        """Return a model without the gradients from other points, if this one uses any."""
        return None

    @property
    def allowance(self) -> float:
        """The solves for probing: ten ordinary steps', and more where they cost next to nothing."""
        return min(max(FEWEST_SOLVES, _ENTRIES / self._entries), MOST_SOLVES)

    @property
    def _entries(self) -> int:
        """A solve costs about as much as the Jacobian, or a few cuts, has entries."""
        return len(self.point.x) * max(len(self.point.values), _FEWEST_ROWS)

    @property
    def corrects(self) -> bool:
        """Whether second-order corrections pay."""
        return self.point.has_atoms

    def ridge_value(self, step: Step) -> float:
        """Return what f would be at the trial, had the pieces with weight stayed level."""
        weights, point = step.direction.weights, self.point
        start = float(weights @ point.values) + step.direction.gap
        return float(weights @ step.point.values) + point.value - start

    def learn_atom(self, step: Step) -> bool:
        """Learn other weights from a failed trial. Return whether to try the same ε again."""
        return False

    def learn_kink(self, step: Step, misses: int) -> bool:
        """The same for a kink inside the pieces, after `misses` failures that nothing explained."""
        return False

    def around_wall(self, step: Step) -> Direction | None:
        """Return another direction, after a trial at which some pieces were not finite."""
        return None

    def carry(self, direction: Direction, end: Point, met_kink: bool) -> Past:
        """Return what the next step's model should know, once `direction` has led to `end`."""
        shift, past = end.x - self.point.x, self.site.past
        cuts, mix = self._cuts_to_keep(direction)
        cuts = None if cuts is None else cuts.moved(shift)
        last = LastStep(shift, direction.epsilon, direction.weights, direction.gradient, cuts, mix)
        work, old = self.point.counts.backward_passes, past.ledger
        ledger = Ledger(old.steps + 1, work, old.spent + work, old.value)
        return Past(self.name, self.metric, last, ledger, _KINK_MEMORY * past.kinks + met_kink)

    def _cuts_to_keep(self, direction: Direction) -> tuple[Cuts | None, np.ndarray | None]:
        return None, None
