"""The model of an objective that solves its subproblem itself, over a family of weights."""

from __future__ import annotations

from ..limits import STACKED_GRADIENTS
from ..metrics.base import Metric, preconditioned_and_gram
from ..objectives.terms.base import Family
from ..problem.point import Point
from .direction import Direction
from .exact import FEWEST_SOLVES, ExactModel
from .state import ModelState


class MarginalModel(ExactModel):
    name = "family"

    def __init__(self, point: Point, past: ModelState, metric: Metric, family: Family) -> None:
        super().__init__(point, past, metric)
        self._family, self._rows = family, point.gradients(family.basis)
        self.use(metric)

    @staticmethod
    def at(point: Point, past: ModelState, metric: Metric) -> MarginalModel | None:
        room = max(STACKED_GRADIENTS // (len(point.x) + len(point.values)), 2)
        family = point.objective.family(point.values, room)
        return None if family is None else MarginalModel(point, past, metric, family)

    def use(self, metric: Metric) -> None:
        self.metric = metric
        self._preconditioned, self._gram = preconditioned_and_gram(self._rows, metric)

    def propose(self, epsilon: float, trial: Point | None = None) -> Direction:
        mix, gap = self._family.solve(self._gram, epsilon)
        weights = mix @ self._family.basis
        return Direction.of(epsilon, weights, gap, mix, self._rows, self._preconditioned)

    @property
    def allowance(self) -> float:
        """Each solve is an optimisation of its own."""
        return FEWEST_SOLVES
