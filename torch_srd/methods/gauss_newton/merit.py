"""The weighted sum of squares that stands for f and the constraints during one move.

The constraints' part is the augmented Lagrangian of Hestenes and Powell.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...autodiff.residuals.jacobian import ResidualJacobian
from ...models.gauss_newton import SumOfSquares
from ...problem.point import Point
from .state import GaussNewtonState


@dataclass(frozen=True)
class Merit:
    squares: SumOfSquares
    #: The y that it stands for, with the constraints' multipliers.
    weights: np.ndarray
    _lawson: np.ndarray

    @staticmethod
    def at(point: Point, jacobian: ResidualJacobian, state: GaussNewtonState) -> Merit:
        evaluation, form, residuals = point.evaluation, jacobian.residuals, jacobian.values
        count, total = evaluation.piece_count, len(evaluation.values)
        last = state.multipliers
        own, lawson = point.objective.reweighting.weights(
            point.values[:count], None if last is None else last[:count], state.softness
        )
        # The constraints are the last pieces, and so the last residuals.
        first, squared = len(residuals) - (total - count), len(form.factors)
        weights, shifts = np.zeros((2, len(residuals)))
        weights[:first] = own[form.owners[:first]]
        weights[:squared] *= 2 * form.factors
        if total > count:
            weights[first:] = _constraint_weights(weights[:first], jacobian.sizes)
            # While moves gain much, a plain penalty is as good, and old multipliers are stale.
            shifts[first:] = 0 if last is None else (1 - state.softness) * last[count:]
        one_sided = np.append(np.zeros(first, bool), ~evaluation.equal)
        squares = SumOfSquares(weights, shifts, one_sided)
        y = np.append(own, np.ones(len(point.values) - count))
        y[form.plain] = (weights * squares.excess(residuals))[squared:]
        return Merit(squares, y, lawson)

    def multipliers(self, residuals: np.ndarray, constraints: int) -> np.ndarray:
        """Return those for the next move, from the residuals at this one's end."""
        excess = self.squares.excess(residuals)
        return np.append(self._lawson, excess[len(excess) - constraints :])


def _constraint_weights(weights: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Make them about as steep as the objective's rows, whatever their units."""
    own, others = sizes[: len(weights)] ** 2, sizes[len(weights) :] ** 2
    return (float(weights @ own) or 1.0) / len(others) / np.where(others > 0, others, 1.0)
