"""Sequential quadratic programming with the exact Hessian B, where the kinked pieces are sparse.

A quasi-Newton metric is dense, and so would be every subproblem under it. Here the Jacobian and
the Hessian of y·c are read from a few dozen batched passes, and keep their sparsity. B gets
Marquardt's damping, which also bounds the step where B is flat. A smaller ε adds to it.

It needs SciPy.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
import torch
from scipy.sparse import csr_array

from ..limits import FEW_PIECES, LOW_PRECISION
from ..metrics.base import Metric
from ..metrics.diagonal import Diagonal
from ..problem.derivatives import sparse_derivatives
from ..problem.point import Point
from ..qp import WeightSet
from ..qp.conic.solver import Solution
from ..qp.conic.sparse import Matrix, SparseSystem, definite_inverse, plus_diagonal
from ..tensors import to_array, to_tensor
from ..torch_internals import UnsupportedGraph
from .base import Rounding
from .direction import Direction
from .exact import ExactModel
from .state import ModelState

# Where f vanishes quadratically, each step gains less than a digit. So the last two are spared.
_FRACTION_OF_SLACK = 0.1
_MOST_DOUBT = 0.5  # The most that even weights count for in the Hessian.
_SHORT = 0.01  # Only a search that had to shrink ε this far tells of a kink.
_GOOD = 0.25  # Half of what Newton's step gains on a parabola.
_RELAXATION = 10  # The damping falls by this after such a step.
_LEAST_DAMPING = 1e-10  # Keeps a flat B definite, and lets a step go 1e10 times the usual length.
_FIRST_DAMPING = 0.03  # What halving ε adds to none.
# The fractions of Gershgorin's shift to try. Twice the shift mirrors a negative curvature.
_SHIFTS = (0.0, 1e-4, 1e-2, 2.0)
_ACCURACY = 1e-3  # The fraction of the model's decrease that a solve may leave.


class NewtonModel(ExactModel):
    name = "newton"
    has_metric = False

    def __init__(
        self, point: Point, past: ModelState, cones: WeightSet, rows: csr_array, hessian: Matrix
    ) -> None:
        super().__init__(point, past, Diagonal(1.0, None))
        self._cones, self._damping = cones, past.damping
        self._weights = None if past.last is None else past.last.weights
        self._rows, self._sizes = csr_array(rows * cones.sign[:, None]), abs(rows)
        self._maximiser = cones.signed_parts(point.maximiser)
        assert cones.fixed is not None
        self._slope = to_array(point.gradients(cones.fixed[None])[0])
        self._size = float(np.abs(point.maximiser) @ np.abs(point.values))
        slopes = np.abs(self._slope) + point.objective.usual_sizes @ self._sizes
        # With this curvature, each parameter can gain its share of f.
        flat, bent = slopes**2 * (len(slopes) / (self._size or 1.0)), np.abs(hessian.diagonal())
        flat[flat + bent == 0] = flat.max() or 1.0
        ridge = 10 * point.roundoff * bent + _LEAST_DAMPING * flat
        self._hessian, self._units = plus_diagonal(hessian, ridge), flat + bent
        # A dense Hessian in float32 does not show the flat valleys of collinear inputs.
        self._is_precise = point.roundoff < LOW_PRECISION or not isinstance(hessian, np.ndarray)
        #: What an undamped step may gain beyond the last solve's prediction.
        self.error = math.inf

    @staticmethod
    def where_sparse(point: Point, past: ModelState) -> NewtonModel | None:
        """Return None if the derivatives are dense, cannot be read, or are far from convex."""
        unseen_bounds = point.box is not None and point.function.faces is None
        if (cones := point.objective.conic_set) is None or unseen_bounds:
            return None
        bending = point.maximiser if past.last is None else past.last.weights
        # While steps fall short, any piece of a long maximum may be the next to matter.
        doubt = _MOST_DOUBT if past.last is None else min(past.damping, _MOST_DOUBT)
        even = cones.weights(cones.interior)
        bending = bending + doubt * cones.in_sums_longer_than(FEW_PIECES) * (even - bending)
        try:
            derivatives = sparse_derivatives(point, cones.index, bending)
        except UnsupportedGraph:
            return None
        if derivatives is None:
            return None
        model = NewtonModel(point, past, cones, *derivatives)
        return model if model._convexify() else None

    def use(self, metric: Metric) -> None:
        """Put a diagonal metric in the Hessian's place."""
        diagonal = to_array(metric.apply(torch.ones_like(self.point.x)))
        self._hessian = plus_diagonal(csr_array(self._hessian.shape), 1 / diagonal.clip(1e-150))
        self._units = np.zeros(len(diagonal))

    def propose(self, epsilon: float, trial: Point | None = None) -> Direction:
        point, cones, values = self.point, self._cones, self.point.values
        if trial is not None:
            values = trial.values.copy()
            values[cones.index] -= cones.sign * (self._rows @ to_array(trial.x - point.x))
        damping = self._damping_for(epsilon)
        system = SparseSystem(
            self._rows, plus_diagonal(self._hessian / epsilon, damping * self._units)
        )
        # The first step solves a quadratic problem outright.
        accuracy = 0.0 if self._weights is None and not damping else _ACCURACY
        found = point.objective.conic_problem(system, values, self._slope).solve(
            self._size, accuracy
        )
        self.error = found.error if self._is_precise and not damping else math.inf
        return self._direction(epsilon, found)

    def with_last_weights(self) -> Direction | None:
        """Return Newton's step for y·c alone. It predicts no less than a solve would."""
        cones, point = self._cones, self.point
        if len(point.objective.penalty_parameters):
            return None
        if (inverse := definite_inverse(self._hessian.copy())) is None:
            return None
        variables = self._maximiser if self._weights is None else cones.signed_parts(self._weights)
        step = -inverse(self._slope + variables @ self._rows)
        self.error = 0.0 if self._is_precise else math.inf
        return self._direction(1.0, Solution(step, variables, 0.0))

    def least_gain(self, rounding: Rounding) -> float:
        spared = _FRACTION_OF_SLACK * rounding.slack if self.point.settings.tol is None else 0.0
        return max(rounding.resolution, spared)

    def relaxed(self, epsilon: float) -> float | None:
        damping, self._damping = self._damping, 0.0
        return 1.0 if damping else None

    def carry(self, direction: Direction, end: Point, met_kink: bool) -> ModelState:
        damping = self._damping_for(direction.epsilon)
        if self.point.value - end.value > _GOOD * direction.predicted:
            damping /= _RELAXATION
        # At first a smaller ε may hardly shorten the step, which also looks like a kink.
        met_kink = met_kink and direction.epsilon < _SHORT
        return replace(super().carry(direction, end, met_kink), damping=damping)

    def _damping_for(self, epsilon: float) -> float:
        return (self._damping + _FIRST_DAMPING * max(1 - epsilon, 0) * 2) / epsilon

    def _convexify(self) -> bool:
        """Add to the diagonal of the rows that it does not dominate, until B is definite."""
        hessian, diagonal = self._hessian, self._hessian.diagonal()
        deficit = (abs(hessian).sum(axis=1) - np.abs(diagonal) - diagonal).clip(0)
        for shift in _SHIFTS[:-1] if deficit.any() else ():
            self._hessian = plus_diagonal(hessian, shift * deficit)
            if definite_inverse(self._hessian, (0.0,)):
                return True
            if isinstance(hessian, np.ndarray) and shift:
                # Enough of a shift would leave nothing of a dense Hessian.
                return False
        self._hessian = plus_diagonal(hessian, _SHIFTS[-1] * deficit)
        return True

    def _direction(self, epsilon: float, found: Solution) -> Direction:
        point, weights = self.point, self._cones.weights(found.variables)
        gradient = self._slope + found.variables @ self._rows
        # The weights may rest on pieces without slope, but f's rounding is its maximiser's.
        mass = np.maximum(*map(self._cones.sizes, (found.variables, self._maximiser)))
        magnitude = np.abs(self._slope) + mass @ self._sizes
        gap = max(point.value - float(weights @ point.values), 0.0)
        g, preconditioned, rows = (
            to_tensor(each, point.x) for each in (gradient, found.step / -epsilon, magnitude[None])
        )
        return Direction(epsilon, weights, gap, g, preconditioned, np.ones(1), rows)
