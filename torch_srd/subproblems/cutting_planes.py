"""Kelley's cutting planes with a proximal term: min over d of maxⱼ (vⱼ + gⱼ·d) + dᵀH⁻¹d/2ε.

Its dual is a simplex QP, whatever the objective.
"""

from __future__ import annotations

import numpy as np
import torch

from ..limits import STACKED_GRADIENTS
from ..metrics.base import Metric, preconditioned_and_gram
from ..problem.point import Point
from ..qp import DenseGram, Polytope, solve_qp
from ..tensors import to_array
from .cuts import Cuts
from .direction import Direction

_FEWEST = 6  # Fewer cuts cannot hold the fresh ones and a merged one.
_MOST = 400  # More make the QP the main cost.


def capacity(point: Point) -> int:
    """How many cuts to hold: no subproblem needs more than n + 1, and each costs n + m numbers."""
    size, count = len(point.x), len(point.values)
    return max(_FEWEST, min(2 * size + 10, _MOST, STACKED_GRADIENTS // (2 * size + count)))


class CuttingPlanes:
    """The maximum of a bundle of cuts, which the caller grows."""

    def __init__(
        self, point: Point, cuts: Cuts, metric: Metric, mix: np.ndarray | None = None
    ) -> None:
        self._point, self.cuts = point, cuts
        self._mix = mix
        self.rescale(metric)

    def rescale(self, metric: Metric) -> None:
        self._metric = metric
        self._preconditioned, self._gram = preconditioned_and_gram(self.cuts.gradients, metric)

    def add(self, cut: Cuts) -> None:
        if len(self.cuts) >= capacity(self._point):
            self._make_room()
        self.cuts += cut
        preconditioned = self._metric.apply(cut.gradients)
        self._preconditioned = torch.cat([self._preconditioned, preconditioned])
        gram = np.empty((len(self.cuts), len(self.cuts)))
        gram[:-1, :-1] = self._gram
        gram[-1] = gram[:, -1] = to_array(self.cuts.gradients @ preconditioned[0])
        self._gram = gram
        if self._mix is not None:
            self._mix = np.append(self._mix, 0.0)

    def solve(self, epsilon: float, trial: Point | None = None) -> Direction:
        cuts = self.cuts
        values = cuts.values
        if trial is not None:
            slopes = to_array(cuts.gradients @ (trial.x - self._point.x))
            values = np.where(cuts.ages == 0, self.values_at(trial) - slopes, values)
        return self._solve(epsilon, values)

    def values_at(self, trial: Point) -> np.ndarray:
        """Return each atom's true value at another point, which needs no backward pass."""
        return self.cuts.weights @ trial.values - self.cuts.penalties

    def exact_direction(self, epsilon: float) -> Direction:
        """Solve over only the cuts that were taken at this point."""
        index = np.flatnonzero(self.cuts.ages == 0)
        mix = np.zeros(len(self.cuts))
        gram = self._gram[np.ix_(index, index)]
        mix[index] = self._qp(gram, self.cuts.values[index], epsilon, None)
        return self._direction(epsilon, mix)

    def _solve(self, epsilon: float, values: np.ndarray) -> Direction:
        self._mix = self._qp(self._gram, values, epsilon, self._mix)
        return self._direction(epsilon, self._mix)

    def _qp(
        self, gram: np.ndarray, values: np.ndarray, epsilon: float, start: np.ndarray | None
    ) -> np.ndarray:
        if len(values) == 1:
            return np.ones(1)
        simplex, solver = Polytope.simplex(len(values)), self._point.solver
        return solve_qp(DenseGram(gram), values, epsilon, simplex, start, solver)

    def _direction(self, epsilon: float, mix: np.ndarray) -> Direction:
        cuts = self.cuts
        gap = float(mix @ (self._point.value - cuts.values))
        exact = not cuts.ages[mix > 0].any()
        weights = mix @ cuts.weights
        return Direction.of(epsilon, weights, gap, mix, cuts.gradients, self._preconditioned, exact)

    def _make_room(self) -> None:
        """Drop idle cuts, oldest first. Failing that, merge the lightest: the optimum stays."""
        mix = self._mix if self._mix is not None else np.eye(1, len(self.cuts))[0]
        # The first cut is the maximiser at the point itself, and always stays.
        order = 1 + np.lexsort((-self.cuts.ages[1:], mix[1:]))
        leaving = order[: max(len(order) // 4, 2)]
        staying = np.setdiff1d(np.arange(len(mix)), leaving)
        self.cuts, self._mix = self.cuts.condensed(mix, staying, leaving)
        self.rescale(self._metric)
