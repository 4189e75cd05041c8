"""Objectives that pick one piece, or one in each row."""

from dataclasses import replace
from functools import cached_property

import numpy as np
from torch import Tensor

from ..pieces.layout import Layout
from ..qp import DenseGram, WeightSet, solve_qp
from ..tensors import patternless
from .base import BuiltIn
from .tail import smooth_tail
from .terms.base import Combination, Family, Smoothed, Term


class _Extreme(BuiltIn):
    def _weighted_term(self, probabilities: np.ndarray) -> Term:
        """Repeating a piece changes no extreme."""
        return self._term(Layout.of_samples(len(probabilities)))


class Max(_Extreme):
    """The largest piece: max cᵢ."""

    _is_translation_equivariant = True

    def value(self, pieces: Tensor) -> Tensor:
        return pieces.max()

    def _term(self, layout: Layout) -> Term:
        return Largest(sum(layout.sizes))


class Largest(Term):
    smoothable = True

    def value(self, pieces: np.ndarray) -> float:
        return float(pieces[pieces.argmax()])

    def maximiser(self, pieces: np.ndarray) -> np.ndarray:
        return _one_hot(self.size, pieces.argmax())

    @cached_property
    def feasible_set(self) -> WeightSet:
        return WeightSet.simplex(self.size)

    def smoothed(self, pieces: np.ndarray, width: float) -> Smoothed:
        return smooth_tail(pieces, 1.0, width)


class Min(_Extreme):
    """The smallest piece: min cᵢ. It is not convex, so the minimum found is a local one."""

    _is_translation_equivariant = True

    def value(self, pieces: Tensor) -> Tensor:
        return pieces.min()

    def _term(self, layout: Layout) -> Term:
        return Smallest(sum(layout.sizes))


class Smallest(Term):
    convex = False

    def value(self, pieces: np.ndarray) -> float:
        return float(pieces[pieces.argmin()])

    def maximiser(self, pieces: np.ndarray) -> np.ndarray:
        return _one_hot(self.size, pieces.argmin())

    def convexified(self, pieces: np.ndarray) -> Term:
        return Combination(self.maximiser(pieces))

    def across_ties(self, pieces: np.ndarray, weights: np.ndarray, slack: float) -> np.ndarray:
        tied = pieces <= pieces.min() + slack
        if np.count_nonzero(tied) == 1:
            return weights
        # An uneven mix, or the gradients of a symmetric pair would cancel.
        mix = tied * patternless(len(pieces))
        return mix / mix.sum()

    def family(self, pieces: np.ndarray, room: int) -> Family:
        """The sign flip: y minimises y·c + (ε/2) yᵀKy, over the lowest pieces that fit."""
        lowest = pieces.argsort(kind="stable")[: min(room, 1000)]
        excess = pieces[lowest] - pieces.min()
        basis = np.zeros((1 + len(lowest), len(pieces)))
        basis[1 + np.arange(len(lowest)), lowest] = 1
        last: np.ndarray | None = None

        def solve(gram: np.ndarray, epsilon: float) -> tuple[np.ndarray, float]:
            nonlocal last
            # Row 0 holds what other terms add to the gradient.
            values, simplex = -excess - epsilon * gram[0, 1:], WeightSet.simplex(len(lowest))
            block = DenseGram(gram[1:, 1:].copy())
            last = solve_qp(block, values, epsilon, simplex, last, "numpy")
            return np.append(1.0, last), float(last @ excess)

        return Family(basis, solve)


class MaxAbs(_Extreme):
    """The largest magnitude: max |cᵢ|."""

    def value(self, pieces: Tensor) -> Tensor:
        return pieces.abs().max()

    def _term(self, layout: Layout) -> Term:
        return LargestMagnitude(sum(layout.sizes))


class LargestMagnitude(Term):
    smoothable = True

    def value(self, pieces: np.ndarray) -> float:
        return float(np.abs(pieces).max())

    def maximiser(self, pieces: np.ndarray) -> np.ndarray:
        index = np.abs(pieces).argmax()
        return _one_hot(self.size, index, -1.0 if pieces[index] < 0 else 1.0)

    @cached_property
    def feasible_set(self) -> WeightSet:
        image = np.tile(np.arange(self.size), 2), np.repeat([1.0, -1.0], self.size)
        return replace(WeightSet.simplex(2 * self.size), image=image)

    def smoothed(self, pieces: np.ndarray, width: float) -> Smoothed:
        value, weights, curvatures = smooth_tail(np.concatenate([pieces, -pieces]), 1.0, width)
        count = len(pieces)
        return value, weights[:count] - weights[count:], curvatures[:count] + curvatures[count:]


class SumOfMax(BuiltIn):
    """Σᵢ maxⱼ cᵢⱼ, where the maximum is over the last dimension.

    It gives multiclass hinge losses, or the worst of several augmentations of each sample.
    """

    _is_translation_equivariant = True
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


def _one_hot(count: int, index: np.intp, weight: float = 1.0) -> np.ndarray:
    weights = np.zeros(count)
    weights[index] = weight
    return weights
