"""The subproblem of an objective that solves it itself, over a family of weights."""

from __future__ import annotations

import torch

from ..objectives.family import Family
from .function import Point
from .model import Direction, Scaling, scaled_and_gram

_ENTRIES = 1 << 25


def family_at(point: Point) -> Family | None:
    room = max(_ENTRIES // (len(point.x) + len(point.values)), 2)
    return point.function.objective._family(torch.from_numpy(point.values), room)


class FamilyModel:
    def __init__(self, point: Point, family: Family, scaling: Scaling) -> None:
        self._family, self._rows = family, point.gradients(family.basis)
        self.rescale(scaling)

    def rescale(self, scaling: Scaling) -> None:
        self._scaled, self._gram = scaled_and_gram(self._rows, scaling)

    def solve(self, epsilon: float, trial: Point | None = None) -> Direction:
        mix, gap = self._family.solve(self._gram, epsilon)
        return Direction.of(epsilon, mix @ self._family.basis, gap, mix, self._rows, self._scaled)
