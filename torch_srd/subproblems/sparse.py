"""The subproblem with the exact Hessian B, for kinked pieces that each touch few parameters.

B gets Marquardt's damping, which also bounds the step where B is flat. A smaller ε adds to it.
"""

from __future__ import annotations

import math

import numpy as np
from scipy.sparse import csr_array

from ..limits import LOW_PRECISION
from ..metrics.base import Metric
from ..objectives.adapter.conic import ConicTerms
from ..problem.point import Point
from ..qp.conic.solver import Solution
from ..qp.conic.sparse import Matrix, SparseSystem, definite_inverse, plus_diagonal
from ..tensors import to_array, to_tensor
from .direction import Direction

_LEAST_DAMPING = 1e-10  # Keeps a flat B definite, and lets a step go 1e10 times the usual length.
_FIRST_DAMPING = 0.03  # What halving ε adds to none.
# The fractions of Gershgorin's shift to try. Twice the shift mirrors a negative curvature.
_SHIFTS = (0.0, 1e-4, 1e-2, 2.0)
_ACCURACY = 1e-3  # The fraction of the model's decrease that a solve may leave.


class Indefinite(Exception):
    """A dense Hessian is far from convex. Enough of a shift would leave nothing of it."""


class SparseSubproblem:
    """`weights` are the last step's. The first step has none."""

    def __init__(
        self,
        point: Point,
        terms: ConicTerms,
        derivatives: tuple[csr_array, Matrix],
        weights: np.ndarray | None,
        damping: float,
    ) -> None:
        (rows, hessian), self._point, self._terms = derivatives, point, terms
        self._rows = csr_array(rows * terms.sign[:, None])
        self._sizes, self._weights, self.damping = abs(rows), weights, damping
        self._maximiser = terms.variables(point.maximiser)
        self._slope = to_array(point.gradients(terms.fixed[None])[0])
        self._size = float(np.abs(point.maximiser) @ np.abs(point.values))
        slopes = np.abs(self._slope) + terms.usual_mass @ self._sizes
        # With this curvature, each parameter can gain its share of f.
        flat, bent = slopes**2 * (len(slopes) / (self._size or 1.0)), np.abs(hessian.diagonal())
        flat[flat + bent == 0] = flat.max() or 1.0
        ridge = 10 * point.roundoff * bent + _LEAST_DAMPING * flat
        self._hessian, self._units = _convexified(plus_diagonal(hessian, ridge)), flat + bent
        # A dense Hessian in float32 does not show the flat valleys of collinear inputs.
        self._is_precise = point.roundoff < LOW_PRECISION or not isinstance(hessian, np.ndarray)
        #: What an undamped step may gain beyond the last solve's prediction.
        self.error = math.inf

    def rescale(self, metric: Metric) -> None:
        raise NotImplementedError("the Hessian is this subproblem's only metric.")

    def damping_for(self, epsilon: float) -> float:
        return (self.damping + _FIRST_DAMPING * max(1 - epsilon, 0) * 2) / epsilon

    def solve(self, epsilon: float, trial: Point | None = None) -> Direction:
        point, terms, values = self._point, self._terms, self._point.values
        if trial is not None:
            values = trial.values.copy()
            values[terms.index] -= terms.sign * (self._rows @ to_array(trial.x - point.x))
        damping = self.damping_for(epsilon)
        system = SparseSystem(
            self._rows, plus_diagonal(self._hessian / epsilon, damping * self._units)
        )
        # The first step solves a quadratic problem outright.
        accuracy = 0.0 if self._weights is None and not damping else _ACCURACY
        found = terms.problem(system, values, self._slope).solve(self._size, accuracy)
        self.error = found.error if self._is_precise and not damping else math.inf
        return self._direction(epsilon, found)

    def with_last_weights(self) -> Direction | None:
        """Return Newton's step for y·c alone. It predicts no less than a solve would."""
        terms, point = self._terms, self._point
        if len(point.objective.penalty_parameters):
            return None
        if (inverse := definite_inverse(self._hessian.copy())) is None:
            return None
        variables = self._maximiser if self._weights is None else terms.variables(self._weights)
        step = -inverse(self._slope + variables @ self._rows)
        self.error = 0.0 if self._is_precise else math.inf
        return self._direction(1.0, Solution(step, variables, 0.0))

    def _direction(self, epsilon: float, found: Solution) -> Direction:
        point, weights = self._point, self._terms.weights(found.variables)
        gradient = self._slope + found.variables @ self._rows
        # The weights may rest on pieces without slope, but f's rounding is its maximiser's.
        mass = np.maximum(*map(self._terms.mass, (found.variables, self._maximiser)))
        magnitude = np.abs(self._slope) + mass @ self._sizes
        gap = max(point.value - float(weights @ point.values), 0.0)
        g, preconditioned, rows = (
            to_tensor(each, point.x) for each in (gradient, found.step / -epsilon, magnitude[None])
        )
        return Direction(epsilon, weights, gap, g, preconditioned, np.ones(1), rows)


def _convexified(hessian: Matrix) -> Matrix:
    """Add to the diagonal of the rows that it does not dominate, until B is positive definite."""
    diagonal = hessian.diagonal()
    deficit = (abs(hessian).sum(axis=1) - np.abs(diagonal) - diagonal).clip(0)
    for shift in _SHIFTS[:-1] if deficit.any() else ():
        if definite_inverse(shifted := plus_diagonal(hessian, shift * deficit), (0.0,)):
            return shifted
        if isinstance(hessian, np.ndarray) and shift:
            raise Indefinite
    return plus_diagonal(hessian, _SHIFTS[-1] * deficit)
