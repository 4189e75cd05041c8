"""The subproblem over all of Y, for an objective that offers only its maximiser."""

from __future__ import annotations

import numpy as np
import torch

from ..metrics.base import Metric
from ..pieces.evaluation import to_array
from ..problem.point import Point
from .cuts import Cuts
from .direction import Direction
from .hull import Hull

_ACCURACY, _MOST_ATOMS = 0.01, 100


class Priced(Hull):
    """Adds the maximiser at c + J d until none helps."""

    def __init__(
        self,
        point: Point,
        cuts: Cuts,
        metric: Metric,
        accuracy: float,
        most_atoms: int,
        assembled: bool,
    ) -> None:
        super().__init__(point, cuts, metric)
        self._accuracy, self._most_atoms = accuracy, most_atoms
        self._jacobian = point.jacobian if assembled else None
        self._objective = point.objective.convexified(point.values)

    @staticmethod
    def assembled(point: Point, cuts: Cuts, metric: Metric) -> Priced:
        """With the Jacobian at hand, an atom costs no backward pass."""
        return Priced(point, cuts, metric, _ACCURACY, _MOST_ATOMS, True)

    def solve(self, epsilon: float, trial: Point | None = None) -> Direction:
        point, base = self._point, self._point.values
        if trial is not None:
            base = trial.values - self._derivative(trial.x - point.x)
        for _ in range(self._most_atoms):
            direction = self._solve(epsilon, self.cuts.weights @ base - self.cuts.penalties)
            linear = base - epsilon * self._derivative(direction.scaled)
            value = self._objective.value(linear)
            excess = value - (self.cuts.weights @ linear - self.cuts.penalties).max()
            rounding = 8 * np.finfo(float).eps * float(np.abs(direction.weights) @ np.abs(linear))
            if not excess > self._accuracy * direction.predicted + rounding:
                return direction
            weights = self._objective.maximiser(linear)
            penalty = np.array([self._objective.penalty_of_maximiser(weights, linear, value)])
            self.add(Cuts.at(point, weights[None], penalty, self._jacobian))
        # Where pricing does not finish, the many solves of one step must not each pay in full.
        self._most_atoms = max(self._most_atoms // 2, 2)
        return self._solve(epsilon, self.cuts.weights @ base - self.cuts.penalties)

    def _derivative(self, direction: torch.Tensor) -> np.ndarray:
        if self._jacobian is None:
            return self._point.derivative(direction)
        return to_array(self._jacobian @ direction)
