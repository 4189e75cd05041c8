"""The subproblem as one QP over all the weights, from the whole Jacobian."""

from __future__ import annotations

import numpy as np

from ..metrics.base import Metric
from ..objectives.weight_set import WeightSet
from ..pieces.evaluation import to_array
from ..problem.point import Point
from ..qp import DenseGram, FactoredGram, solve_qp
from .direction import Direction

# Below this many variables, a dense Gram matrix is cheaper than factoring H.
_ALWAYS_DENSE = 128


class Direct:
    def __init__(
        self, point: Point, weight_set: WeightSet, metric: Metric, warm: np.ndarray | None
    ) -> None:
        self._point, self._set = point, weight_set
        self._variables = weight_set.variables(point.maximiser if warm is None else warm)
        self.rescale(metric)

    def rescale(self, metric: Metric) -> None:
        jacobian, lift = self._point.jacobian, self._set.lift
        count, size = jacobian.shape
        self._scaled = metric.apply(jacobian)
        self._gram: DenseGram | FactoredGram
        if count <= max(_ALWAYS_DENSE, 2 * size):
            gram = to_array(self._scaled @ jacobian.T)
            self._gram = DenseGram(lift(lift(gram).T))
            return
        self._gram = FactoredGram(lift(to_array(jacobian @ metric.root(self._point.x))))

    def solve(self, epsilon: float, trial: Point | None = None) -> Direction:
        point, values = self._point, self._point.values
        if trial is not None:
            values = trial.values - to_array(point.jacobian @ (trial.x - point.x))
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
        weights = self._set.weights(self._variables)
        gap = point.value - float(weights @ point.values)
        direction = Direction.of(epsilon, weights, gap, weights, point.jacobian, self._scaled)
        direction.mass = self._set.mass(self._variables)
        return direction
