"""The subproblem as one QP over all the weights, from the whole Jacobian."""

from __future__ import annotations

import numpy as np
from torch import Tensor

from ..metrics.base import Metric
from ..objectives.adapter.weight_set import WeightSet
from ..problem.point import Point
from ..qp import DenseGram, FactoredGram, solve_qp
from ..qp.active_set import face_basis
from ..tensors import to_array, to_tensor
from .direction import Direction
from .factored import Factored

_MOST_POLISHING_WORK = 1 << 30  # About a second of least squares.
# A variable this near to its bound is there but for rounding.
_STRAY = 1e-12


class Direct:
    def __init__(
        self, point: Point, weight_set: WeightSet, metric: Metric, warm: np.ndarray | None
    ) -> None:
        self._point, self._set = point, weight_set
        self._variables = weight_set.variables(point.maximiser if warm is None else warm)
        if len(point.objective.penalty_parameters):
            # A penalty parameter may have fallen since.
            self._variables = weight_set.polytope.repair(self._variables)
        self.rescale(metric)

    def rescale(self, metric: Metric) -> None:
        self._factored, lift = Factored(self._point, metric), self._set.lift
        self._gram: DenseGram | FactoredGram
        if self._factored.is_tall:
            self._gram = FactoredGram(lift(self._factored.rows))
        else:
            self._gram = DenseGram(self._set.lift_gram(self._factored.gram))

    def solve(self, epsilon: float, trial: Point | None = None) -> Direction:
        values = self._point.values if trial is None else trial.values - self._slopes(trial.x)
        return self.solve_for(epsilon, values)

    def solve_for(self, epsilon: float, values: np.ndarray) -> Direction:
        """Solve the subproblem with `values` in place of c."""
        point = self._point
        self._variables = solve_qp(
            self._gram,
            self._set.lift(values),
            epsilon,
            self._set.polytope,
            self._variables,
            point.solver,
        )
        return self._direction(epsilon, self._variables)

    def polished(self, direction: Direction) -> Direction | None:
        """Cancel g further on the same face, by least squares on the rows themselves.

        The Gram matrix squares their conditioning, so on raw columns the QP's y is only half right.
        """
        polytope, jacobian = self._set.polytope, self._point.jacobian
        variables = self._set.variables(direction.weights).copy()
        room = np.minimum(variables - polytope.lower, polytope.upper - variables)
        free = np.flatnonzero(room > _STRAY * polytope.width)
        if not 0 < len(free) ** 2 * jacobian.shape[1] <= _MOST_POLISHING_WORK:
            return None
        moves, _ = face_basis(polytope, free)
        units = to_array(direction.magnitude)
        units = np.where(units > 0, units, 1.0)
        slopes = moves @ self._set.lift(to_array(jacobian))[free] / units
        mix = np.linalg.lstsq(slopes.T, -to_array(direction.gradient) / units, rcond=None)[0]
        variables[free] += mix @ moves
        return self._direction(direction.epsilon, polytope.repair(variables))

    def _slopes(self, trial_x: Tensor) -> np.ndarray:
        return to_array(self._point.jacobian @ (trial_x - self._point.x))

    def _direction(self, epsilon: float, variables: np.ndarray) -> Direction:
        point, weights = self._point, self._set.weights(variables)
        gap = point.value - float(weights @ point.values)
        rows, preconditioned = point.jacobian, self._factored.preconditioned(weights)
        gradient, mass = to_tensor(weights, rows) @ rows, self._set.mass(variables)
        return Direction(
            epsilon, weights, max(gap, 0.0), gradient, preconditioned, weights, rows, True, mass
        )
