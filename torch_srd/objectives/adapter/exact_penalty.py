"""The constraints' part of the function that a step lowers."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from ...qp import Polytope
from ..base import SupportObjective
from .smoothing import Smoothed
from .weight_set import WeightSet


class ExactPenalty(SupportObjective):
    """Σ `penalty_parameters`ᵢ · violationᵢ. Its weights are the multipliers."""

    _smoothable = _penalises_constraints = True

    def __init__(self, penalty_parameters: np.ndarray, equal: np.ndarray) -> None:
        self._upper, self._lower, self._equal = (
            penalty_parameters,
            -penalty_parameters * equal,
            equal,
        )

    def value(self, pieces: Tensor) -> Tensor:
        return self.maximiser(pieces) @ pieces

    def maximiser(self, pieces: Tensor) -> Tensor:
        return torch.from_numpy(np.where(pieces.numpy() > 0, self._upper, self._lower))

    def _weight_set(self, count: int) -> WeightSet:
        return WeightSet(Polytope(self._lower, self._upper), count)

    def _smoothed(self, pieces: np.ndarray, width: float) -> Smoothed:
        """An inequality's weight rises before its limit, so that smoothed steps stay feasible."""
        heights = self._upper * pieces / width + ~self._equal
        least = -1.0 * self._equal
        fractions = heights.clip(least, 1)
        value = width * float(fractions @ heights - fractions @ fractions / 2)
        rising = (fractions > least) & (fractions < 1)
        return value, self._upper * fractions, rising * self._upper**2 / width
