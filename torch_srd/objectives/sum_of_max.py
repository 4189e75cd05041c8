"""A sum of maxima."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from ..pieces.layout import Layout
from ..qp import Polytope
from ..qp.conic.sets import ConicSet
from .adapter.smoothing import Smoothed
from .adapter.weight_set import WeightSet
from .base import Objective, SupportObjective

# The QP has an unknown for each row. Beyond this many, atoms are quicker.
_MOST_ROWS = 500


class SumOfMax(SupportObjective):
    """Σᵢ maxⱼ cᵢⱼ, where the maximum is over the last dimension.

    It gives multiclass hinge losses, or the worst of several augmentations of each sample.
    """

    def _bind(self, layout: Layout) -> Objective:
        return RowMaxima(layout.piece_metadata[:, 1] > 0)


class RowMaxima(SupportObjective):
    _smoothable = True

    def __init__(self, starts_row: np.ndarray) -> None:
        self._starts, self._rows = np.flatnonzero(starts_row), starts_row.cumsum() - 1
        self.starts_row = starts_row

    def __repr__(self) -> str:
        return "SumOfMax()"

    def value(self, pieces: Tensor) -> Tensor:
        return torch.scalar_tensor(self._maxima(pieces.numpy()).sum(), dtype=torch.float64)

    def maximiser(self, pieces: Tensor) -> Tensor:
        tops = np.flatnonzero(pieces.numpy() == self._maxima(pieces.numpy())[self._rows])
        weights = np.zeros(len(pieces))
        weights[tops[np.diff(self._rows[tops], prepend=-1) > 0]] = 1
        return torch.from_numpy(weights)

    def _maxima(self, pieces: np.ndarray) -> np.ndarray:
        return np.maximum.reduceat(pieces, self._starts)

    def _weight_set(self, count: int) -> WeightSet | None:
        if len(self._starts) > _MOST_ROWS:
            return None
        sums = tuple((a, b, 1.0) for a, b in zip(self._starts, [*self._starts[1:], count]))
        return WeightSet(Polytope(np.zeros(count), np.full(count, np.inf), sums), count)

    def _conic_set(self, count: int) -> ConicSet:
        return ConicSet.simplices(self.starts_row)

    def _smoothed(self, pieces: np.ndarray, width: float) -> Smoothed:
        """Each row's log-sum-exp."""
        maxima = self._maxima(pieces)
        weights = np.exp((pieces - maxima[self._rows]) / width)
        totals = np.add.reduceat(weights, self._starts)
        weights /= totals[self._rows]
        value = float(maxima.sum() + width * np.log(totals).sum())
        return value, weights, weights * (1 - weights) / width
