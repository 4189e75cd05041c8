"""What every model offers the search. The defaults are those of a model that cannot learn."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from torch import Tensor

from ..metrics.base import Metric
from ..metrics.choice import bfgs_when_due, layerwise_metric, learn, whitened_metric
from ..metrics.diagonal import Diagonal
from ..problem.point import Point
from ..subproblems.cuts import Cuts
from ..subproblems.direction import Direction, Subproblem
from ..subproblems.route import JacobianCost, jacobian_cost
from .state import LastStep, ModelState, WorkCount

_KINK_MEMORY = 0.9  # A sign of a kink counts for about ten steps.
FEWEST_SOLVES = 16  # One for each kind of probe, and its search.
MOST_SOLVES = 1000  # Bounds the last step's time on tiny problems.
_ENTRIES = 1 << 18  # Solves on this many entries in all take a few milliseconds.
_FEWEST_ROWS = 30  # A solve's fixed overhead, in rows.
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
class ModelContext:
    """Where a model is built, and from what."""

    point: Point
    model_state: ModelState
    #: The user's `gram`, and each entry's fraction of the largest `lr`.
    gram: str
    lr_scales: Tensor | None

    @property
    def affords_jacobian(self) -> bool:
        auto = self.gram == "auto"
        return (
            jacobian_cost(self.point) <= JacobianCost.AFFORDABLE
            if auto
            else self.gram == "jacobian"
        )

    def learned(self, gradient: Tensor) -> Metric:
        """Return the metric after the last step, given Jᵀy here for that step's y."""
        last = self.model_state.last
        weights = self.point.maximiser if last is None else last.weights
        if self.model_state.metric is None:
            first = whitened_metric(self.point, self.lr_scales) if self.affords_jacobian else None
            first = first or layerwise_metric(self.point, weights, None, self.lr_scales)
            metric = first or Diagonal.unit_step(gradient, self.lr_scales)
        else:
            metric = self.model_state.metric.moved_to(self.point, weights, None)
            metric = bfgs_when_due(metric, self.point, self.model_state.work.steps)
        if last is None:
            return metric
        change = self.point.function.comparable(gradient - last.gradient, last.shift)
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

    def __init__(self, context: ModelContext, metric: Metric, subproblem: Subproblem) -> None:
        self.context, self.point, self.lr_scales = context, context.point, context.lr_scales
        self.metric, self._subproblem = metric, subproblem

    @classmethod
    def build(cls, context: ModelContext) -> Model:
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

    def carry(self, direction: Direction, end: Point, met_kink: bool) -> ModelState:
        """Return what the next step's model should know, once `direction` has led to `end`."""
        shift, model_state = end.x - self.point.x, self.context.model_state
        cuts, mix = self._cuts_to_keep(direction)
        cuts = None if cuts is None else cuts.moved(shift)
        last = LastStep(shift, direction.epsilon, direction.weights, direction.gradient, cuts, mix)
        passes, old = self.point.counts.backward_passes, model_state.work
        work = WorkCount(old.steps + 1, passes, old.spent + passes, old.value)
        return ModelState(
            self.name, self.metric, last, work, _KINK_MEMORY * model_state.kinks + met_kink
        )

    def _cuts_to_keep(self, direction: Direction) -> tuple[Cuts | None, np.ndarray | None]:
        return None, None
