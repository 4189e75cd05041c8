"""The subproblem of sums of norms and of limits, from the whole Jacobian under a metric."""

from __future__ import annotations

import numpy as np

from ..problem.point import Point
from ..qp.conic.dense import DenseSystem

#: The fraction of the model's decrease that a solve may leave. The next step makes up for it.
ACCURACY = 1e-6


class Conic:
    #: It leaves no weights for column generation to go on from.
    atoms = None

    def __init__(self, point: Point, rows: np.ndarray) -> None:
        terms = point.objective.terms.conic
        assert terms is not None
        self._terms, self._sizes = terms, np.abs(point.maximiser)
        self._rows, self._slope = terms.lift(rows), terms.fixed @ rows
        #: The size of each weight of the last solve, before any cancellation.
        self.mass = self._sizes

    def solve(self, values: np.ndarray, epsilon: float) -> tuple[np.ndarray, np.ndarray] | None:
        """Return the step in the rows' coordinates, and the weights."""
        terms = self._terms
        problem = terms.problem(DenseSystem(self._rows, epsilon), values, self._slope)
        found = problem.solve(float(self._sizes @ np.abs(values)), ACCURACY)
        if not np.isfinite(found.error):
            return None
        self.mass = terms.fixed + np.bincount(terms.index, terms.mass(found.variables), len(values))
        return found.step, terms.weights(found.variables)
