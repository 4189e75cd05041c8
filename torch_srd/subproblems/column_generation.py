"""Column generation (von Hohenbalken's simplicial decomposition, 1977) over all of Y.

Each round adds y = argmax of y·(c + J d) − p(y), so h need offer only its maximiser.
"""

from __future__ import annotations

import numpy as np
import torch

from ..metrics.base import Metric
from ..problem.point import Point
from ..tensors import FLOAT64_EPS, to_array
from .cuts import Cuts
from .cutting_planes import CuttingPlanes
from .direction import Direction

_ACCURACY = 0.01  # The fraction of the predicted decrease that the missing columns may hold.
_MOST_ATOMS = 100  # Bounds one solve on a curved Y, which no finite set of columns spans.


class ColumnGeneration(CuttingPlanes):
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
    def assembled(point: Point, cuts: Cuts, metric: Metric) -> ColumnGeneration:
        """With the Jacobian at hand, an atom costs no backward pass."""
        return ColumnGeneration(point, cuts, metric, _ACCURACY, _MOST_ATOMS, True)

    def solve(self, epsilon: float, trial: Point | None = None) -> Direction:
        point, base = self._point, self._point.values
        if trial is not None:
            base = trial.values - self._derivative(trial.x - point.x)
        for _ in range(self._most_atoms):
            direction = self._solve(epsilon, self.cuts.weights @ base - self.cuts.penalties)
            linear = base - epsilon * self._derivative(direction.preconditioned)
            value = self._objective.value(linear)
            excess = value - (self.cuts.weights @ linear - self.cuts.penalties).max()
            rounding = 8 * FLOAT64_EPS * float(np.abs(direction.weights) @ np.abs(linear))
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
