"""The subproblem of an objective that solves it itself, over a family of weights."""

from __future__ import annotations

from ..limits import STACKED_GRADIENTS
from ..metrics.base import Metric, preconditioned_and_gram
from ..objectives.adapter.family import Family
from ..problem.point import Point
from .direction import Direction


def family_at(point: Point) -> Family | None:
    room = max(STACKED_GRADIENTS // (len(point.x) + len(point.values)), 2)
    return point.objective.family(point.values, room)


class OverFamily:
    def __init__(self, point: Point, family: Family, metric: Metric) -> None:
        self._family, self._rows = family, point.gradients(family.basis)
        self.rescale(metric)

    def rescale(self, metric: Metric) -> None:
        self._preconditioned, self._gram = preconditioned_and_gram(self._rows, metric)

    def solve(self, epsilon: float, trial: Point | None = None) -> Direction:
        mix, gap = self._family.solve(self._gram, epsilon)
        return Direction.of(
            epsilon, mix @ self._family.basis, gap, mix, self._rows, self._preconditioned
        )
