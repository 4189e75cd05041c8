"""The Euclidean norm, and sums of it."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from torch import Tensor

from ..pieces.layout import Layout
from ..qp import WeightSet
from .base import BuiltIn
from .terms.base import Curvature, Smoothed, Term, is_at_zero


class L2(BuiltIn):
    """The Euclidean norm, not squared: ‖c‖₂."""

    def value(self, pieces: Tensor) -> Tensor:
        return pieces.norm()

    def _term(self, layout: Layout) -> Term:
        return Norm(sum(layout.sizes))


class Norm(Term):
    curved = makes_zeros = True

    def value(self, pieces: np.ndarray) -> float:
        return float(np.sqrt(np.einsum("i,i", pieces, pieces)))

    def maximiser(self, pieces: np.ndarray) -> np.ndarray:
        length = self.value(pieces)
        return pieces / length if 1e-100 < length < np.inf else self._as_row.maximiser(pieces)

    @cached_property
    def feasible_set(self) -> WeightSet:
        return self._as_row.feasible_set

    def curvature(self, pieces: np.ndarray, weights: np.ndarray) -> Curvature | None:
        size = float(weights @ pieces)
        return Curvature(np.full(len(pieces), 1 / size), weights[None]) if size > 1e-300 else None

    def at_zero(self, pieces: np.ndarray, weights: np.ndarray, slack: float) -> np.ndarray:
        return self._as_row.at_zero(pieces, weights, slack)

    @cached_property
    def _as_row(self) -> RowNorms:
        return RowNorms(np.arange(self.size) == 0)


class SumOfNorms(BuiltIn):
    """Σᵢ ‖cᵢ‖₂, where the norm is over the last dimension.

    It gives the group lasso, isotropic total variation, and sums of distances. For groups of
    different sizes, return a list with a vector for each.
    """

    _reads_shapes = True

    def _term(self, layout: Layout) -> Term:
        return RowNorms(layout.row_starts)


class RowNorms(Term):
    smoothable = makes_zeros = True

    def __init__(self, starts_row: np.ndarray) -> None:
        super().__init__(len(starts_row))
        self._starts, self._rows = np.flatnonzero(starts_row), starts_row.cumsum() - 1
        self.starts_row = starts_row

    def value(self, pieces: np.ndarray) -> float:
        return float(self._norms(pieces).sum())

    def maximiser(self, pieces: np.ndarray) -> np.ndarray:
        return pieces / self.row_norms(pieces).clip(np.finfo(float).tiny)

    @cached_property
    def feasible_set(self) -> WeightSet:
        return WeightSet.unit_balls(self.starts_row)

    def smoothed(self, pieces: np.ndarray, width: float) -> Smoothed:
        """Huber's function of each norm."""
        curvatures = 1 / self.row_norms(pieces).clip(width)
        weights = pieces * curvatures
        return float(weights @ pieces - width * (weights @ weights) / 2), weights, curvatures

    def at_zero(self, pieces: np.ndarray, weights: np.ndarray, slack: float) -> np.ndarray:
        return is_at_zero(self.row_norms(pieces), self.row_norms(weights), slack)

    def row_norms(self, pieces: np.ndarray) -> np.ndarray:
        """Return, for each piece, the norm that it is part of."""
        return self._norms(pieces)[self._rows]

    def _norms(self, pieces: np.ndarray) -> np.ndarray:
        # Squares would overflow or vanish.
        return np.hypot.reduceat(np.abs(pieces), self._starts)
