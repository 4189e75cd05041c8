"""Objectives that add up one function of each piece."""

import torch
from torch import Tensor

from .base import PolyhedralObjective
from .weight_set import WeightSet


class Mean(PolyhedralObjective):
    """The mean piece: Σ cᵢ / m."""

    def value(self, pieces: Tensor) -> Tensor:
        return pieces.mean()

    def maximiser(self, pieces: Tensor) -> Tensor:
        return torch.full_like(pieces, 1 / len(pieces))

    def _weight_set(self, count: int) -> WeightSet:
        return WeightSet.box(count, 1 / count, 1 / count)


class L1(PolyhedralObjective):
    """The sum of magnitudes: Σ |cᵢ|."""

    def value(self, pieces: Tensor) -> Tensor:
        return pieces.abs().sum()

    def maximiser(self, pieces: Tensor) -> Tensor:
        # A vertex even at zero, which is what warm-starts the QP well.
        return torch.ones_like(pieces).copysign(pieces)

    def _weight_set(self, count: int) -> WeightSet:
        return WeightSet.box(count, -1.0, 1.0)
