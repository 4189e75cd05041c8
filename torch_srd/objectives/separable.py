"""Objectives that add up one function of each piece."""

from functools import cached_property

import numpy as np
from torch import Tensor

from ..pieces.layout import Layout
from ..qp import WeightSet
from .base import BuiltIn
from .terms.base import Combination, Smoothed, Term, is_at_zero


class Mean(BuiltIn):
    """The mean piece: Σ cᵢ / m."""

    _is_translation_equivariant = True

    def value(self, pieces: Tensor) -> Tensor:
        return pieces.mean() if self._bound_term is None else super().value(pieces)

    def _term(self, layout: Layout) -> Term:
        return Average(sum(layout.sizes))

    def _weighted_term(self, probabilities: np.ndarray) -> Term:
        return Combination(probabilities)


class Average(Combination):
    def __init__(self, size: int) -> None:
        super().__init__(np.full(size, 1 / size))

    def value(self, pieces: np.ndarray) -> float:
        # Summing in pairs leaves less rounding than a product with the weights.
        return float(np.add.reduce(pieces)) / self.size


class L1(BuiltIn):
    """The sum of magnitudes: Σ |cᵢ|."""

    def value(self, pieces: Tensor) -> Tensor:
        return pieces.abs().sum()

    def _term(self, layout: Layout) -> Term:
        return Magnitudes(sum(layout.sizes))


class Magnitudes(Term):
    smoothable = makes_zeros = True

    def value(self, pieces: np.ndarray) -> float:
        return float(np.add.reduce(np.abs(pieces)))

    def maximiser(self, pieces: np.ndarray) -> np.ndarray:
        # A vertex even at zero, which is what warm-starts the QP well.
        return np.copysign(1.0, pieces)

    @cached_property
    def feasible_set(self) -> WeightSet:
        return WeightSet.box(self.size, -1.0, 1.0)

    def smoothed(self, pieces: np.ndarray, width: float) -> Smoothed:
        return smooth_box(pieces, -1.0, width)

    def at_zero(self, pieces: np.ndarray, weights: np.ndarray, slack: float) -> np.ndarray:
        return is_at_zero(np.abs(pieces), np.abs(weights), slack)


class Hinge(BuiltIn):
    """The sum of the positive parts: Σ max(cᵢ, 0)."""

    def value(self, pieces: Tensor) -> Tensor:
        return pieces.clamp(min=0).sum()

    def _term(self, layout: Layout) -> Term:
        return PositiveParts(sum(layout.sizes))


class PositiveParts(Term):
    smoothable = True

    def value(self, pieces: np.ndarray) -> float:
        return float(np.add.reduce(np.maximum(pieces, 0.0)))

    def maximiser(self, pieces: np.ndarray) -> np.ndarray:
        return (pieces > 0).astype(np.float64)

    @cached_property
    def feasible_set(self) -> WeightSet:
        return WeightSet.box(self.size, 0.0, 1.0)

    def smoothed(self, pieces: np.ndarray, width: float) -> Smoothed:
        return smooth_box(pieces, 0.0, width)


def smooth_box(pieces: np.ndarray, lower: float, width: float) -> Smoothed:
    """Huber's function, for weights between `lower` and 1."""
    weights = (pieces / width).clip(lower, 1)
    value = float(weights @ pieces - width * (weights @ weights) / 2)
    return value, weights, ((weights > lower) & (weights < 1)) / width
