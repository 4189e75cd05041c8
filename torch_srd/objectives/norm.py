"""The Euclidean norm, and sums of it."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from ..pieces.layout import Layout
from ..qp.conic.sets import ConicSet
from ..tensors import norm
from .adapter.smoothing import Smoothed
from .adapter.weight_set import WeightSet
from .base import Curvature, Objective, SupportObjective, is_at_zero


class L2(SupportObjective):
    """The Euclidean norm, not squared: ‖c‖₂."""

    _curved = _makes_zeros = True

    def value(self, pieces: Tensor) -> Tensor:
        return pieces.norm()

    def _value_of(self, pieces: np.ndarray) -> float:
        return float(np.sqrt(np.einsum("i,i", pieces, pieces)))

    def maximiser(self, pieces: Tensor) -> Tensor:
        return pieces / (norm(pieces) or 1.0)

    def _maximiser_of(self, pieces: np.ndarray) -> np.ndarray:
        length = self._value_of(pieces)
        return pieces / length if 1e-100 < length < np.inf else super()._maximiser_of(pieces)

    def _curvature(self, pieces: np.ndarray, weights: np.ndarray) -> Curvature | None:
        size = float(weights @ pieces)
        return Curvature(np.full(len(pieces), 1 / size), weights[None]) if size > 1e-300 else None

    def _outer_set(self, count: int) -> WeightSet:
        return WeightSet.box(count, -1.0, 1.0)

    def _contains(self, weights: np.ndarray) -> bool:
        return bool(weights @ weights <= 1 + 1e-14)

    def _conic_set(self, count: int) -> ConicSet:
        return ConicSet.unit_balls(np.arange(count) == 0)

    def _at_zero(self, pieces: np.ndarray, weights: np.ndarray, slack: float) -> np.ndarray:
        return RowNorms(np.arange(len(pieces)) == 0)._at_zero(pieces, weights, slack)


class SumOfNorms(SupportObjective):
    """Σᵢ ‖cᵢ‖₂, where the norm is over the last dimension.

    It gives the group lasso, isotropic total variation, and sums of distances. For groups of
    different sizes, return a list with a vector for each.
    """

    def _bind(self, layout: Layout) -> Objective:
        return RowNorms(layout.piece_metadata[:, 1] > 0)


class RowNorms(SupportObjective):
    _smoothable = _makes_zeros = True

    def __init__(self, starts_row: np.ndarray) -> None:
        self.starts_row, self._rows = starts_row, starts_row.cumsum() - 1

    def __repr__(self) -> str:
        return "SumOfNorms()"

    def value(self, pieces: Tensor) -> Tensor:
        return torch.scalar_tensor(self._value_of(pieces.numpy()), dtype=torch.float64)

    def _value_of(self, pieces: np.ndarray) -> float:
        return float(self._norms(pieces).sum())

    def maximiser(self, pieces: Tensor) -> Tensor:
        return torch.from_numpy(self._maximiser_of(pieces.numpy()))

    def _maximiser_of(self, pieces: np.ndarray) -> np.ndarray:
        return pieces / self._row_norms(pieces).clip(np.finfo(float).tiny)

    def _norms(self, pieces: np.ndarray) -> np.ndarray:
        # Squares would overflow or vanish.
        return np.hypot.reduceat(np.abs(pieces), np.flatnonzero(self.starts_row))

    def _row_norms(self, pieces: np.ndarray) -> np.ndarray:
        """Return, for each piece, the norm that it is part of."""
        return self._norms(pieces)[self._rows]

    def _smoothed(self, pieces: np.ndarray, width: float) -> Smoothed:
        """Huber's function of each norm."""
        curvatures = 1 / self._row_norms(pieces).clip(width)
        weights = pieces * curvatures
        return float(weights @ pieces - width * (weights @ weights) / 2), weights, curvatures

    def _outer_set(self, count: int) -> WeightSet:
        return WeightSet.box(count, -1.0, 1.0)

    def _conic_set(self, count: int) -> ConicSet:
        return ConicSet.unit_balls(self.starts_row)

    def _at_zero(self, pieces: np.ndarray, weights: np.ndarray, slack: float) -> np.ndarray:
        return is_at_zero(self._row_norms(pieces), self._row_norms(weights), slack)
