"""Sequential quadratic programming with the exact Hessian, where the kinked pieces are sparse.

A quasi-Newton metric is dense, and so would be every subproblem under it. Here the Jacobian and
the Hessian of y·c are read from a few dozen batched passes, and keep their sparsity.
"""

from __future__ import annotations

import importlib.util
from dataclasses import replace
from functools import cache
from typing import TYPE_CHECKING

import numpy as np
from torch import Tensor

from ..limits import FEW_PIECES, SMALL_MODEL, SPARSE_ROW, STACKED_GRADIENTS
from ..metrics.diagonal import Diagonal
from ..problem.point import Point
from ..subproblems.direction import Direction
from .base import Model, ModelContext
from .bundles import AggregateBundle
from .state import ModelState

if TYPE_CHECKING:
    from ..subproblems.sparse import SparseSubproblem

_MOST_DOUBT = 0.5  # The most that even weights count for in the Hessian.
_SHORT = 0.01  # Only a search that had to shrink ε this far tells of a kink.
_GOOD = 0.25  # Half of what Newton's step gains on a parabola.
_RELAXATION = 10  # The damping falls by this after such a step.


@cache
def _has_scipy() -> bool:
    return importlib.util.find_spec("scipy") is not None


def may_be_sparse(point: Point, gram: str, lr_scales: Tensor | None, rate: float) -> bool:
    """Look at the sizes, and at a few of the rows."""
    size = len(point.x)
    plain = gram == "auto" and lr_scales is None and rate == 1
    fits = size > SMALL_MODEL and 2 * size**0.5 * point.evaluation.breadth <= STACKED_GRADIENTS
    if not (plain and fits and point.objective.convex) or point.is_network:
        return False
    evaluation = point.evaluation
    if not evaluation.allows_second_order or (evaluation.layers and not point.fits_dense_hessian):
        return False
    cones = point.objective.terms.conic
    if cones is None or point.objective.terms.smooth or len(cones.index) <= FEW_PIECES:
        return False
    units = np.zeros((3, len(point.values)))
    units[range(3), cones.index[np.arange(1, 4) * len(cones.index) // 4]] = 1
    return int((point.gradients(units) != 0).sum(dim=1).median()) <= SPARSE_ROW and _has_scipy()


class NewtonModel(Model):
    name = "newton"
    _subproblem: SparseSubproblem

    @classmethod
    def where_sparse(cls, context: ModelContext) -> Model | None:
        from ..problem.derivatives import sparse_derivatives
        from ..subproblems.sparse import Indefinite, SparseSubproblem

        point, state = context.point, context.model_state
        unseen_bounds = point.box is not None and not point.function.faces
        if (terms := point.objective.terms.conic) is None or unseen_bounds:
            return None
        damping = state.damping
        weights = None if state.last is None else state.last.weights
        bending = point.maximiser if weights is None else weights
        # While steps fall short, any piece of a long maximum may be the next to matter.
        doubt = _MOST_DOUBT if weights is None else min(damping, _MOST_DOUBT)
        bending = bending + doubt * terms.in_long_sums * (terms.weights(terms.set.centre) - bending)
        try:
            derivatives = sparse_derivatives(point, terms.index, bending)
        except RuntimeError:
            # Some operator has no second derivative, or none under vmap.
            return None
        if derivatives is None:
            return None
        try:
            subproblem = SparseSubproblem(point, terms, derivatives, weights, damping)
        except Indefinite:
            return None
        return cls(context, Diagonal(1.0, None), subproblem)

    @property
    def newton_error(self) -> float:
        return self._subproblem.error

    def with_last_weights(self) -> Direction | None:
        return self._subproblem.with_last_weights()

    def undamp(self) -> None:
        self._subproblem.damping = 0.0

    def exact(self, epsilon: float) -> Model:
        """The probes for a verdict need a metric."""
        return AggregateBundle.build(replace(self.context, model_state=ModelState()))

    def carry(self, direction: Direction, end: Point, met_kink: bool) -> ModelState:
        damping = self._subproblem.damping_for(direction.epsilon)
        if self.point.value - end.value > _GOOD * direction.predicted:
            damping /= _RELAXATION
        # At first a smaller ε may hardly shorten the step, which also looks like a kink.
        met_kink = met_kink and direction.epsilon < _SHORT
        return replace(super().carry(direction, end, met_kink), damping=damping)
