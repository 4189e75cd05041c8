"""A sum of maxima."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from ..pieces.layout import Layout
from ..qp import WeightSet
from .base import BuiltIn
from .terms.base import Smoothed, Term


class SumOfMax(BuiltIn):
    """Σᵢ maxⱼ cᵢⱼ, where the maximum is over the last dimension.

    It gives multiclass hinge losses, or the worst of several augmentations of each sample.
    """

    _reads_shapes = True

    def _term(self, layout: Layout) -> Term:
        return RowMaxima(layout.row_starts)


class RowMaxima(Term):
    smoothable = True

    def __init__(self, starts_row: np.ndarray) -> None:
        super().__init__(len(starts_row))
        self._starts, self._rows = np.flatnonzero(starts_row), starts_row.cumsum() - 1
        self.starts_row = starts_row

    def value(self, pieces: np.ndarray) -> float:
        return float(self._maxima(pieces).sum())

    def maximiser(self, pieces: np.ndarray) -> np.ndarray:
        tops = np.flatnonzero(pieces == self._maxima(pieces)[self._rows])
        weights = np.zeros(len(pieces))
        weights[tops[np.diff(self._rows[tops], prepend=-1) > 0]] = 1
        return weights

    @cached_property
    def feasible_set(self) -> WeightSet:
        return WeightSet.simplices(self.starts_row)

    def smoothed(self, pieces: np.ndarray, width: float) -> Smoothed:
        """Each row's log-sum-exp."""
        maxima = self._maxima(pieces)
        weights = np.exp((pieces - maxima[self._rows]) / width)
        totals = np.add.reduceat(weights, self._starts)
        weights /= totals[self._rows]
        value = float(maxima.sum() + width * np.log(totals).sum())
        return value, weights, weights * (1 - weights) / width

    def _maxima(self, pieces: np.ndarray) -> np.ndarray:
        return np.maximum.reduceat(pieces, self._starts)
