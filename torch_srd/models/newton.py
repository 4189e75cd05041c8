"""Sequential quadratic programming with the exact Hessian B, where there are many kinks.

A quasi-Newton metric is dense, and so would be every subproblem under it. Here the Jacobian and
the Hessian of y·c are read from batched passes, and keep their sparsity or low rank. B gets
Marquardt's damping, which also bounds the step where B is flat. A smaller ε adds to it.

It needs SciPy.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
import torch
from scipy.sparse import csr_array

from ..autodiff.passes import SecondOrder
from ..limits import FEW_PIECES, LOW_PRECISION
from ..metrics.base import Metric
from ..metrics.diagonal import Diagonal
from ..obstacles import Obstacle
from ..problem.derivatives import are_collinear, hessian, kinked_rows
from ..problem.point import Point
from ..qp import WeightSet
from ..qp.conic.solver import Solution, Warm
from ..qp.conic.sparse import Hessian, Rows, SparseSystem
from ..tensors import to_array, to_tensor
from ..torch_internals import UnsupportedGraph
from .base import Rounding, Trial
from .direction import Direction
from .exact import ExactModel
from .state import LastStep, ModelState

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
        self, point: Point, past: ModelState, cones: WeightSet, rows: Rows, hessian: Hessian
    ) -> None:
        super().__init__(point, past, Diagonal(1.0, None))
        self._cones, self._rows, self._damping = cones, rows, past.damping
        #: Those of the last solve, in this step or the one before.
        self._variables = None if past.last is None else cones.signed_parts(past.last.weights)
        self._maximiser = cones.signed_parts(point.maximiser)
        assert cones.fixed is not None
        self._slope = to_array(point.gradients(cones.fixed[None])[0])
        self._size = float(np.abs(point.maximiser) @ np.abs(point.values))
        slopes = np.abs(self._slope) + rows.magnitude(point.objective.usual_sizes)
        # With this curvature, each parameter can gain its share of f.
        flat, bent = slopes**2 * (len(slopes) / (self._size or 1.0)), np.abs(hessian.diagonal)
        flat[flat + bent == 0] = flat.max() or 1.0
        ridge = 10 * point.roundoff * bent + _LEAST_DAMPING * flat
        self._hessian, self._units = hessian.plus(ridge), flat + bent
        # A dense Hessian in float32 does not show the flat valleys of collinear inputs.
        self._is_precise = point.roundoff < LOW_PRECISION or hessian.is_sparse
        #: The least bound that any solve has put on the gain of an undamped step.
        self.most_gain = math.inf
        #: The last solve's duality gap, and whether any trial has failed.
        self._error, self._has_failed = 0.0, False
        # As under any metric, `lr` scales the first step, and later ones adapt.
        self.first_epsilon = min(point.settings.rate, 1.0) if past.last is None else 1.0
        if past.last is None and (scales := point.settings.lr_scales) is not None:
            slower = 1 / to_array(torch.where(scales > 0, scales, 1.0)) - 1
            self._hessian, self._is_precise = self._hessian.plus(slower * self._units), False
        self._is_quadratic = past.last is None or self._foretells(hessian, past.last)
        if self._is_quadratic and past.damping < _FIRST_DAMPING:
            self._damping = 0.0

    @staticmethod
    def at(point: Point, past: ModelState) -> NewtonModel | Obstacle | None:
        """Return None if the problem is not of its kind."""
        unseen_bounds = point.box is not None and point.function.faces is None
        if (cones := point.objective.conic_set) is None or unseen_bounds:
            return None
        bending = point.maximiser if past.last is None else past.last.weights
        # While steps fall short, any piece of a long maximum may be the next to matter.
        doubt = _MOST_DOUBT if past.last is None else min(past.damping, _MOST_DOUBT)
        even = cones.weights(cones.interior)
        bending = bending + doubt * cones.in_sums_longer_than(FEW_PIECES) * (even - bending)
        try:
            if (second := point.second_order(bending)) is None:
                return Obstacle.NO_SECOND_DERIVATIVE
            if (rows := kinked_rows(point, second, cones)) is None:
                return Obstacle.DENSE_ROWS
            model = NewtonModel._if_convex(point, past, cones, rows, second)
            if isinstance(model, NewtonModel):
                return model
            # A few dense rows may be all that keeps the Hessian from being sparse or convex.
            (dense := np.zeros(len(bending), bool))[cones.index[rows.places]] = True
            are_few = 0 < dense.sum() <= FEW_PIECES and 2 * len(rows.places) < len(cones.index)
            if are_few and (second := point.second_order(bending * ~dense)):
                return NewtonModel._if_convex(point, past, cones, rows, second)
        except UnsupportedGraph:
            return Obstacle.NO_SECOND_DERIVATIVE
        return model

    @staticmethod
    def _if_convex(
        point: Point, past: ModelState, cones: WeightSet, rows: Rows, second: SecondOrder
    ) -> NewtonModel | Obstacle:
        if (found := hessian(point, second)) is None:
            return Obstacle.NOT_CONVEX
        is_firm = found.is_sparse and (found.diagonal > 0).all()
        if past.last is None and not is_firm and are_collinear(point, rows, cones):
            return Obstacle.COLLINEAR
        model = NewtonModel(point, past, cones, rows, found)
        return model if model._convexify() else Obstacle.NOT_CONVEX

    def use(self, metric: Metric) -> None:
        """Put a diagonal metric in the Hessian's place."""
        diagonal = to_array(metric.apply(torch.ones_like(self.point.x)))
        nothing = Hessian.of(csr_array((len(diagonal),) * 2))
        self._is_precise = False
        self._hessian, self._units = nothing.plus(1 / diagonal.clip(1e-150)), 0 * diagonal

    def propose(self, epsilon: float, trial: Point | None = None) -> Direction:
        point, cones, values = self.point, self._cones, self.point.values
        if trial is not None:
            values = trial.values.copy()
            values[cones.index] -= cones.sign * self._rows.times(to_array(trial.x - point.x))
        damping = self._damping_for(epsilon)
        system = SparseSystem(self._rows, self._hessian.over(epsilon).plus(damping * self._units))
        # A quadratic problem is solved outright.
        accuracy = 0.0 if self._is_quadratic and not damping else _ACCURACY
        warm = (
            None
            if self._variables is None
            else Warm(self._variables, self._units + system.diagonal)
        )
        found = point.objective.conic_problem(system, values, self._slope).solve(
            self._size, accuracy, warm
        )
        self._variables, self._error = found.variables, found.error
        return self._direction(epsilon, found, is_bound=not damping and trial is None)

    def with_last_weights(self) -> Direction | None:
        """Return Newton's step for y·c alone. It predicts no less than a solve would."""
        if len(self.point.objective.penalty_parameters):
            return None
        variables = self._maximiser if self._variables is None else self._variables
        if (step := self._hessian.solve(-self._slope - self._rows.transposed(variables))) is None:
            return None
        return self._direction(1.0, Solution(step, variables, 0.0), is_bound=True)

    def least_gain(self, rounding: Rounding) -> float:
        spared = _FRACTION_OF_SLACK * rounding.slack if self.point.settings.tol is None else 0.0
        # A shorter step cannot mend a solve whose error is as large as its prediction.
        return max(rounding.resolution, spared, self._error if self._has_failed else 0.0)

    def shorter(self, failed: Trial) -> float:
        self._has_failed = True
        return super().shorter(failed)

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

    def _foretells(self, hessian: Hessian, last: LastStep) -> bool:
        """Whether B gives the change in the gradient over the last step."""
        now = self._slope + self._rows.transposed(self._cones.signed_parts(last.weights))
        expected, shift = hessian.times(to_array(last.shift)), to_array(last.shift)
        error = (now - to_array(last.gradient) - expected) @ shift
        return bool(abs(error) <= self.point.roundoff**0.5 * self._size)

    def _convexify(self) -> bool:
        """Add to the diagonal of the rows that it does not dominate, until B is definite."""
        hessian, diagonal = self._hessian, self._hessian.matrix.diagonal()
        sizes = abs(hessian.matrix).sum(axis=1)
        deficit = (sizes - np.abs(diagonal) - diagonal - hessian.shift).clip(0)
        for shift in _SHIFTS[:-1] if deficit.any() else ():
            self._hessian = hessian.plus(shift * deficit)
            if self._hessian.is_definite():
                return True
            if shift and not hessian.is_sparse:
                # Enough of a shift would leave nothing of a dense Hessian.
                return False
        self._hessian = hessian.plus(_SHIFTS[-1] * deficit)
        return True

    def _direction(self, epsilon: float, found: Solution, is_bound: bool) -> Direction:
        point, weights = self.point, self._cones.weights(found.variables)
        gradient = self._slope + self._rows.transposed(found.variables)
        # The weights may rest on pieces without slope, but f's rounding is its maximiser's.
        mass = np.maximum(*map(self._cones.sizes, (found.variables, self._maximiser)))
        magnitude = np.abs(self._slope) + self._rows.magnitude(mass)
        gap = max(point.value - float(weights @ point.values), 0.0)
        g, preconditioned, rows = (
            to_tensor(each, point.x) for each in (gradient, found.step / -epsilon, magnitude[None])
        )
        direction = Direction(epsilon, weights, gap, g, preconditioned, np.ones(1), rows)
        if is_bound and self._is_precise:
            self.most_gain = min(self.most_gain, direction.predicted + found.error)
        return direction
