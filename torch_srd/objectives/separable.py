"""Objectives that add up one function of each piece."""

import numpy as np
import torch
from torch import Tensor

from ..qp import Polytope
from .adapter.smoothing import Smoothed, smooth_box
from .adapter.weight_set import WeightSet
from .base import SupportObjective, is_at_zero


class Mean(SupportObjective):
    """The mean piece: Σ cᵢ / m."""

    _smoothable = True

    def value(self, pieces: Tensor) -> Tensor:
        return pieces.mean()

    def maximiser(self, pieces: Tensor) -> Tensor:
        return torch.full_like(pieces, 1 / len(pieces))

    def _weight_set(self, count: int) -> WeightSet:
        return WeightSet.box(count, 1 / count, 1 / count)

    def _weighted(self, probabilities: np.ndarray) -> SupportObjective:
        return Combination(probabilities)


class Combination(SupportObjective):
    """Σ chancesᵢ · cᵢ."""

    _smoothable = True

    def __init__(self, probabilities: np.ndarray) -> None:
        self._probabilities = probabilities

    def maximiser(self, pieces: Tensor) -> Tensor:
        return torch.from_numpy(self._probabilities.copy())

    def _weight_set(self, count: int) -> WeightSet:
        return WeightSet(Polytope(self._probabilities, self._probabilities), count)


class L1(SupportObjective):
    """The sum of magnitudes: Σ |cᵢ|."""

    _smoothable = _makes_zeros = True

    def value(self, pieces: Tensor) -> Tensor:
        return pieces.abs().sum()

    def maximiser(self, pieces: Tensor) -> Tensor:
        # A vertex even at zero, which is what warm-starts the QP well.
        return torch.ones_like(pieces).copysign(pieces)

    def _weight_set(self, count: int) -> WeightSet:
        return WeightSet.box(count, -1.0, 1.0)

    def _smoothed(self, pieces: np.ndarray, width: float) -> Smoothed:
        return smooth_box(pieces, -1.0, width)

    def _at_zero(self, pieces: np.ndarray, weights: np.ndarray, slack: float) -> np.ndarray:
        return is_at_zero(np.abs(pieces), np.abs(weights), slack)


class Hinge(SupportObjective):
    """The sum of the positive parts: Σ max(cᵢ, 0)."""

    _smoothable = True

    def value(self, pieces: Tensor) -> Tensor:
        return pieces.clamp(min=0).sum()

    def maximiser(self, pieces: Tensor) -> Tensor:
        return (pieces > 0).to(pieces.dtype)

    def _weight_set(self, count: int) -> WeightSet:
        return WeightSet.box(count, 0.0, 1.0)

    def _smoothed(self, pieces: np.ndarray, width: float) -> Smoothed:
        return smooth_box(pieces, 0.0, width)
