"""Objectives that pick one piece."""

import numpy as np
import torch
from torch import Tensor

from ..qp import DenseGram, Polytope, solve_qp
from ..tensors import patternless
from .adapter.family import Family
from .adapter.smoothing import Smoothed, smooth_tail
from .adapter.weight_set import WeightSet
from .base import SupportObjective
from .separable import Combination


def one_hot(count: int, index: int, weight: float = 1.0) -> Tensor:
    weights = np.zeros(count)
    weights[index] = weight
    return torch.from_numpy(weights)


class _Extreme(SupportObjective):
    def _weighted(self, probabilities: np.ndarray) -> SupportObjective:
        """Repeating a piece changes no extreme."""
        return self


class Max(_Extreme):
    """The largest piece: max cᵢ."""

    _smoothable = True

    def value(self, pieces: Tensor) -> Tensor:
        return pieces.max()

    def _value_of(self, pieces: np.ndarray) -> float:
        return float(pieces[pieces.argmax()])

    def maximiser(self, pieces: Tensor) -> Tensor:
        return one_hot(len(pieces), int(pieces.argmax()))

    def _smoothed(self, pieces: np.ndarray, width: float) -> Smoothed:
        return smooth_tail(pieces, 1.0, width)

    def _weight_set(self, count: int) -> WeightSet:
        return WeightSet(Polytope.simplex(count), count)


class Min(_Extreme):
    """The smallest piece: min cᵢ. It is not convex, so the minimum found is a local one."""

    _convex = False

    def value(self, pieces: Tensor) -> Tensor:
        return pieces.min()

    def maximiser(self, pieces: Tensor) -> Tensor:
        return one_hot(len(pieces), int(pieces.argmin()))

    def _convexified(self, pieces: Tensor) -> SupportObjective:
        return Combination(self.maximiser(pieces).numpy())

    def _across_ties(self, pieces: np.ndarray, weights: np.ndarray, slack: float) -> np.ndarray:
        tied = pieces <= pieces.min() + slack
        if np.count_nonzero(tied) == 1:
            return weights
        # An uneven mix, or the gradients of a symmetric pair would cancel.
        mix = tied * patternless(len(pieces))
        return mix / mix.sum()

    def _family(self, pieces: Tensor, room: int) -> Family:
        """The sign flip: y minimises y·c + (ε/2) yᵀKy, over the lowest pieces that fit."""
        lowest = pieces.argsort(stable=True)[: min(room, 1000)].numpy()
        excess = pieces.numpy()[lowest] - float(pieces.min())
        basis = np.zeros((1 + len(lowest), len(pieces)))
        basis[1 + np.arange(len(lowest)), lowest] = 1
        last: np.ndarray | None = None

        def solve(gram: np.ndarray, epsilon: float) -> tuple[np.ndarray, float]:
            nonlocal last
            # Row 0 holds what other terms add to the gradient.
            values, simplex = -excess - epsilon * gram[0, 1:], Polytope.simplex(len(lowest))
            block = DenseGram(gram[1:, 1:].copy())
            last = solve_qp(block, values, epsilon, simplex, last, "numpy")
            return np.append(1.0, last), float(last @ excess)

        return Family(basis, solve)


class MaxAbs(_Extreme):
    """The largest magnitude: max |cᵢ|."""

    _smoothable = True

    def value(self, pieces: Tensor) -> Tensor:
        return pieces.abs().max()

    def _value_of(self, pieces: np.ndarray) -> float:
        return float(np.abs(pieces).max())

    def maximiser(self, pieces: Tensor) -> Tensor:
        index = int(pieces.abs().argmax())
        return one_hot(len(pieces), index, -1.0 if pieces[index] < 0 else 1.0)

    def _smoothed(self, pieces: np.ndarray, width: float) -> Smoothed:
        value, weights, curvatures = smooth_tail(np.concatenate([pieces, -pieces]), 1.0, width)
        count = len(pieces)
        return value, weights[:count] - weights[count:], curvatures[:count] + curvatures[count:]

    def _weight_set(self, count: int) -> WeightSet:
        index, sign = np.tile(np.arange(count), 2), np.repeat([1.0, -1.0], count)
        return WeightSet(Polytope.simplex(2 * count), count, index, sign)
