"""The damped linear least-squares problem of one Gauss-Newton move.

Where the rows are many, they are added up in pools with random signs, which is Clarkson and
Woodruff's sketch (2013). Marquardt's scaling by the diagonal of JᵀJ frees the damping of the
parameters' units. Alone it lets the weights of a saturated neuron run away. So all the weights on
one input share their mean, and the damping has a floor.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..autodiff.reader.owners import NOBODY
from ..autodiff.reader.residuals import ResidualJacobian
from ..problem.point import Point
from ..tensors import converted, to_tensor
from .least_squares import LeastSquares
from .squares import SumOfSquares

# With a sketch, the exact gradient is the better right side. But Woodbury's formula then loses
# digits, and has too few below this damping.
_LEAST_DAMPING_FOR_GRADIENT = 1e-6
_FAINTEST = 1e-12  # The least share of the damping, over the median. Below it an input is dead.
_CACHED_ROWS = 16


class Regulariser(NamedTuple):
    """The slope and diagonal curvature of the weight decay and any penalty."""

    slope: Tensor
    curvature: Tensor
    least_damping: Tensor


class Sketch:
    """The subproblem on the `kept` residuals, in at most `most_rows` pools that `seed` draws."""

    def __init__(
        self,
        point: Point,
        jacobian: ResidualJacobian,
        squares: SumOfSquares,
        regulariser: Regulariser,
        kept: np.ndarray,
        most_rows: int,
        seed: int,
    ) -> None:
        self._point, self._jacobian, self._squares = point, jacobian, squares
        if jacobian.has_penalty:
            kept = kept & (jacobian.sizes > 0)
        self._pools, self._scales = _pools(squares.weights * kept, jacobian.sizes, most_rows, seed)
        count = int(self._pools.max()) + 1
        self._is_pooled = count < np.count_nonzero(self._pools != NOBODY)
        point.evaluation.restore()
        rows = jacobian.rows(self._pools, self._scales, count)
        self._system = LeastSquares(only_movable(rows, point))
        self._slope, self._decay, self._floor = (
            converted(e, self._system.rows) for e in regulariser
        )
        self._units, self._trace = _units(self._system.rows, jacobian)

    def solve(self, damping: float, centre: Tensor | None) -> Tensor | None:
        """Return the step, unless rounding needs more `damping`, a fraction of the trace.

        The damping pulls the step toward `centre`, or toward 0.
        """
        point, like = self._point, self._system.rows
        pull = torch.maximum(damping * self._trace * self._units, self._floor)
        if (lr_scales := point.settings.lr_scales) is not None:
            scales = converted(lr_scales, like)
            pull /= torch.where(scales > 0, scales, 1.0)
        self._diagonal, zero = pull + self._decay, torch.zeros_like(pull)
        self._pull = (
            zero if centre is None else pull * converted(only_movable(centre.clone(), point), like)
        )
        self._origin = (self._pull - self._slope) / self._diagonal
        if not (0 < self._trace < math.inf and self._system.factorise(self._diagonal)):
            return None
        keeps_digits = damping > _LEAST_DAMPING_FOR_GRADIENT or not self._system.is_wide
        self._by_gradient = self._is_pooled and keeps_digits
        return self.image(zero, self._jacobian.values)

    def predicted(self, step: Tensor) -> float:
        """Return the model's decrease, from terms that do not cancel near a minimum."""
        change, diagonal = self._system.rows @ step, self._diagonal - self._decay / 2
        return float(change @ change / 2 + step @ (diagonal * step - self._pull))

    def degrees_of_freedom(self) -> float:
        """Return how many directions stand above the damping, or 0 if no rows are pooled."""
        return self._system.degrees_of_freedom() if self._is_pooled else 0.0

    def is_aliased(self, step: Tensor) -> bool:
        """Whether the pools have mistaken residuals that no step can lower for ones that it can."""
        if not self._is_pooled or self._by_gradient:
            return False
        slope = self._gradient(self._jacobian.values) + self._slope
        # Along a true Gauss-Newton step, the slope is up to twice the decrease.
        return -float(slope @ step) < self.predicted(step)

    def image(self, step: Tensor, residuals: np.ndarray) -> Tensor:
        """Solve the subproblem for the residuals that `step` has led to, less their linear part."""
        system = self._system
        if self._by_gradient:
            damped = self._gradient(residuals) + self._diagonal * (step - self._origin)
            return step - system.inverse(damped)
        sums = np.bincount(self._pools + 1, self._scales * self._squares.excess(residuals))
        shift = step - self._origin
        return self._origin - system.fit(to_tensor(sums[1:], step) - system.rows @ shift)

    def _gradient(self, residuals: np.ndarray) -> Tensor:
        """Return Jᵀ W r, with this point's J."""
        self._point.evaluation.restore()
        gradient = self._jacobian.gradient(self._squares.slopes(residuals))
        return converted(only_movable(gradient, self._point), self._diagonal)


def _units(rows: Tensor, jacobian: ResidualJacobian) -> tuple[Tensor, float]:
    """Return each parameter's share of the damping, and the Gram matrix's trace in those units."""
    squares = sum(block.square().sum(dim=0) for block in rows.split(_CACHED_ROWS))
    assert isinstance(squares, Tensor)
    units = jacobian.pooled_by_input(squares)
    typical = float(units[units > 0].median().nan_to_num(1.0))
    units = (units / typical).clamp_(min=_FAINTEST)
    return units, float((squares / units).sum())


def only_movable(rows: Tensor, point: Point) -> Tensor:
    return rows if point.function.movable is None else rows.mul_(point.function.movable)


def _pools(
    weights: np.ndarray, sizes: np.ndarray, most: int, seed: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return each residual's row, and its factor there."""
    live, pools, scales = np.flatnonzero(weights), np.full(len(weights), NOBODY), np.sqrt(weights)
    if len(live) > most:
        rng = np.random.default_rng(seed)
        # The steepest residuals get a pool each, since two in one would hide each other.
        live = live[np.argsort(-(scales * sizes)[live] * rng.uniform(0.5, 1, len(live)))]
        scales = scales * rng.choice([-1.0, 1.0], len(scales))
    pools[live] = np.arange(len(live)) % most
    return pools, scales
