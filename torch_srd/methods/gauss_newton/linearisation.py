"""A point's residuals with their Jacobian and weights, and what they show without a trial."""

from __future__ import annotations

import math

import numpy as np

from ...autodiff.residuals.jacobian import ResidualJacobian
from ...models.gauss_newton import Trial
from ...problem.point import Point
from ...subproblems.direction import Direction
from ...tensors import FLOAT64_EPS
from .merit import Merit
from .state import GaussNewtonState

_NEAR_ROUNDING = 10  # A gain must be this many roundings to be read reliably.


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


class Linearisation:
    """The residuals at a point, with their Jacobian and weights."""

    def __init__(self, point: Point, jacobian: ResidualJacobian, state: GaussNewtonState) -> None:
        self.point, self.jacobian, self.residuals = point, jacobian, jacobian.values
        self.merit = Merit.at(point, jacobian, state)
        self.start = Trial(point, self.residuals, self.merit.squares.value(point, self.residuals))

    @staticmethod
    def at(point: Point, state: GaussNewtonState) -> Linearisation | None:
        """Return None unless one pass gives the residuals' Jacobian."""
        if (jacobian := surveyed(point)) is None or not can_read(point, jacobian):
            return None
        return Linearisation(point, jacobian, state)

    @property
    def direction(self) -> Direction:
        """The weights y here, with their gap and their gradient."""
        point, squares, weights = self.point, self.merit.squares, self.merit.weights
        point.evaluation.restore()
        gradient = self.jacobian.gradient(squares.weights * squares.excess(self.residuals))
        if (decay := point.function.decay) is not None:
            gradient.addcmul_(decay, point.x)
        if (movable := point.function.movable) is not None:
            gradient *= movable
        gap = point.gap(weights, 0.0)
        return Direction(0.0, weights, gap, gradient, gradient, np.ones(1), gradient[None])

    @property
    def resolution(self) -> float:
        """The smallest decrease of the merit that can be told from rounding."""
        squares = self.merit.squares
        changes = squares.weights * squares.excess(self.residuals) * self._sensitivities
        terms = self.start.merit + float(np.linalg.norm(changes))
        return _NEAR_ROUNDING * self.point.roundoff * terms

    @property
    def has_vanished(self) -> bool:
        """Whether all the residuals are zero but for rounding, so that f can be no lower."""
        squares, point = self.merit.squares, self.point
        errors = np.where(squares.one_sided, self.residuals.clip(0), self.residuals)
        # The Gram matrix squares J, and so leaves half of float64's digits.
        allowed = max(point.roundoff**0.75, FLOAT64_EPS**0.5) * self._sensitivities
        first = len(errors) - len(point.evaluation.equal)
        met = bool((np.abs(errors[first:]) <= allowed[first:]).all())
        vanished = np.linalg.norm(errors[:first]) <= np.linalg.norm(allowed[:first])
        return point.function.decay is None and met and bool(vanished)

    @property
    def _sensitivities(self) -> np.ndarray:
        """About how much each residual changes if the parameters do so by their own size."""
        x = self.point.x
        return self.jacobian.sizes * float(x.norm()) / math.sqrt(len(x))
