"""The weighted sum of squares that stands for f and the constraints in a Gauss-Newton move.

The constraints' part is the augmented Lagrangian of Hestenes and Powell.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..autodiff.reader.residuals import ResidualJacobian
from ..problem.point import Point


def surveyed(point: Point) -> ResidualJacobian | None:
    """Return the point's residuals, with their Jacobian still to be read."""
    # A constraint is a residual itself.
    constraints = np.zeros(len(point.evaluation.equal), bool)
    squared = np.append(point.objective.reweighting.squared, constraints)
    reader = point.evaluation.residual_reader()
    return reader.survey(squared) if reader else None


def can_read(point: Point, jacobian: ResidualJacobian) -> bool:
    reader = point.evaluation.residual_reader()
    return reader is not None and reader.read(jacobian)


@dataclass(frozen=True)
class SumOfSquares:
    """½ Σ `weights`ᵢ (rᵢ + `shifts`ᵢ)², where a `one_sided` row counts only above zero."""

    weights: np.ndarray
    shifts: np.ndarray
    one_sided: np.ndarray
    #: Each piece's weight in f, and its multiplier in Lawson's rule.
    piece_weights: np.ndarray
    lawson: np.ndarray
    #: The residuals that are squared inside their pieces, if a penalty is there beside them.
    inside: int

    @staticmethod
    def at(
        point: Point, jacobian: ResidualJacobian, last: np.ndarray | None, softness: float
    ) -> SumOfSquares:
        """`last` are the multipliers that the last move left."""
        evaluation, form, residuals = point.evaluation, jacobian.residuals, jacobian.values
        count, total = evaluation.piece_count, len(evaluation.values)
        own, lawson = point.objective.reweighting.weights(
            point.values[:count], None if last is None else last[:count], softness
        )
        # The constraints are the last pieces, and so the last residuals.
        first = len(residuals) - (total - count)
        weights, shifts = np.zeros((2, len(residuals)))
        weights[:first] = own[form.owners[:first]]
        weights[: len(form.factors)] *= 2 * form.factors
        if total > count:
            weights[first:] = _constraint_weights(weights[:first], jacobian.sizes)
            # While moves gain much, a plain penalty is as good, and old multipliers are stale.
            shifts[first:] = 0 if last is None else (1 - softness) * last[count:]
        one_sided = np.append(np.zeros(first, bool), ~evaluation.equal)
        inside = len(form.factors) * jacobian.has_penalty
        return SumOfSquares(weights, shifts, one_sided, own, lawson, inside)

    def excess(self, residuals: np.ndarray) -> np.ndarray:
        shifted = residuals + self.shifts
        return np.where(self.one_sided, shifted.clip(0), shifted)

    def value(self, point: Point, residuals: np.ndarray) -> float:
        decay = point.values[len(point.evaluation.values) :].sum()
        terms = self.weights * self.excess(residuals) ** 2 / 2
        if self.inside:
            (squared,) = np.nonzero(point.objective.reweighting.squared)
            terms = np.append(
                self.piece_weights[squared] * point.values[squared], terms[self.inside :]
            )
        return float(terms.sum() + decay)

    def slopes(self, residuals: np.ndarray) -> np.ndarray:
        return self.weights * self.excess(residuals)

    def multipliers(self, residuals: np.ndarray, constraints: int) -> np.ndarray:
        """Return those for the next move, from the residuals at this one's end."""
        excess = self.excess(residuals)
        return np.append(self.lawson, excess[len(excess) - constraints :])


def _constraint_weights(weights: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Make them about as steep as the objective's rows, whatever their units."""
    own, others = sizes[: len(weights)] ** 2, sizes[len(weights) :] ** 2
    return (float(weights @ own) or 1.0) / len(others) / np.where(others > 0, others, 1.0)
