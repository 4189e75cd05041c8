"""Objectives that pick one piece."""

import numpy as np
import torch
from torch import Tensor

from ..qp import Polytope
from .base import PolyhedralObjective
from .weight_set import WeightSet


def one_hot(count: int, index: int, weight: float = 1.0) -> Tensor:
    weights = np.zeros(count)
    weights[index] = weight
    return torch.from_numpy(weights)


class Max(PolyhedralObjective):
    """The largest piece: max cᵢ."""

    def value(self, pieces: Tensor) -> Tensor:
        return pieces.max()

    def maximiser(self, pieces: Tensor) -> Tensor:
        return one_hot(len(pieces), int(pieces.argmax()))

    def _weight_set(self, count: int) -> WeightSet:
        return WeightSet(Polytope.simplex(count), count)


class MaxAbs(PolyhedralObjective):
    """The largest magnitude: max |cᵢ|."""

    def value(self, pieces: Tensor) -> Tensor:
        return pieces.abs().max()

    def maximiser(self, pieces: Tensor) -> Tensor:
        index = int(pieces.abs().argmax())
        return one_hot(len(pieces), index, -1.0 if pieces[index] < 0 else 1.0)

    def _weight_set(self, count: int) -> WeightSet:
        index, sign = np.tile(np.arange(count), 2), np.repeat([1.0, -1.0], count)
        return WeightSet(Polytope.simplex(2 * count), count, index, sign)
