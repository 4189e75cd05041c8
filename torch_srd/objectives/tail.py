"""Objectives that average the worst pieces."""

import math
from functools import partial

import numpy as np
import torch
from torch import Tensor

from ..arguments import check_count, check_number
from ..pieces.layout import Layout
from ..qp import Polytope
from .adapter.smoothing import Smoothed, smooth_tail
from .adapter.weight_set import WeightSet
from .base import Objective, SupportObjective
from .divergences.shift_cost import MayCostShifts, Ranked


class TailMean(SupportObjective):
    """The mean of the largest pieces, where their number may be fractional."""

    _smoothable = _over_samples = True

    def _tail_size(self, count: int) -> float:
        raise NotImplementedError

    def value(self, pieces: Tensor) -> Tensor:
        size = self._tail_size(len(pieces))
        edge = len(pieces) - math.ceil(size)
        # NumPy's selection is several times faster than torch.topk and torch.kthvalue.
        ordered = np.partition(pieces.numpy(force=True), edge)
        total = ordered[edge + 1 :].sum() + (size - math.ceil(size) + 1) * ordered[edge]
        return torch.scalar_tensor(total / size, dtype=torch.float64)

    def maximiser(self, pieces: Tensor) -> Tensor:
        size = self._tail_size(len(pieces))
        edge = len(pieces) - math.ceil(size)
        order = np.argpartition(pieces.numpy(force=True), edge)
        weights = np.zeros(len(pieces))
        weights[order[edge + 1 :]] = 1 / size
        weights[order[edge]] = (size - math.ceil(size) + 1) / size
        return torch.from_numpy(weights)

    def _smoothed(self, pieces: np.ndarray, width: float) -> Smoothed:
        return smooth_tail(pieces, self._tail_size(len(pieces)), width)

    def _weight_set(self, count: int) -> WeightSet:
        size = self._tail_size(count)
        if size == count:
            return WeightSet.box(count, 1 / count, 1 / count)
        return WeightSet.box(count, 0.0, 1 / size, total=1.0)


class CVaR(MayCostShifts, TailMean):
    """The mean of the worst fraction `alpha` of the pieces: min over t of t + Σ(cᵢ − t)₊ / (αm).

    `alpha=1` is the mean, and any `alpha` up to 1/m is the maximum. `penalty` charges the weights
    for moving away from uniform, in the `divergence` "chi2" or "kl", as `ChiSquare` and `KL` do.
    """

    _checks = {**MayCostShifts._checks, "alpha": partial(check_number, "alpha", above=0, at_most=1)}

    def __init__(
        self, alpha: float, penalty: float | None = None, divergence: str = "chi2"
    ) -> None:
        self.alpha = alpha
        self._set_cost(penalty, divergence)

    def value(self, pieces: Tensor) -> Tensor:
        return self._costed(pieces).value(pieces) if self.strength else super().value(pieces)

    def maximiser(self, pieces: Tensor) -> Tensor:
        if self.strength:
            return self._costed(pieces).maximiser(pieces)
        return super().maximiser(pieces)

    def __repr__(self) -> str:
        return super().__repr__().replace("strength=", "penalty=")

    def _tail_size(self, count: int) -> float:
        return max(self.alpha * count, 1.0)

    def _bind(self, layout: Layout) -> Objective:
        count = sum(layout.sizes)
        return self._weighted(np.full(count, 1 / count)) if self.strength else self

    def _weighted(self, probabilities: np.ndarray) -> Objective:
        if not self.strength:
            return _WeightedTail(probabilities / self.alpha)
        spectrum = partial(_tail_spectrum, self.alpha)
        return Ranked(spectrum, probabilities, self.strength, self.divergence or "chi2")


def _tail_spectrum(alpha: float, probabilities: np.ndarray) -> np.ndarray:
    return (alpha - (probabilities.cumsum() - probabilities)).clip(0, probabilities) / alpha


class _WeightedTail(SupportObjective):
    """Each piece's weight is at most its cap."""

    _smoothable = _over_samples = True

    def __init__(self, caps: np.ndarray) -> None:
        self._caps = caps

    def maximiser(self, pieces: Tensor) -> Tensor:
        order, weights = np.argsort(-pieces.numpy()), np.empty(len(pieces))
        weights[order] = _tail_spectrum(1.0, self._caps[order])
        return torch.from_numpy(weights)

    def _smoothed(self, pieces: np.ndarray, width: float) -> Smoothed:
        return smooth_tail(pieces, 1.0, width, self._caps)

    def _weight_set(self, count: int) -> WeightSet:
        if self._caps.sum() <= 1 + 1e-12:
            return WeightSet(Polytope(self._caps, self._caps), count)
        return WeightSet(Polytope(np.zeros(count), self._caps, ((0, count, 1.0),)), count)


class TopK(TailMean):
    """The mean of the `k` largest pieces, or of all of them if there are fewer."""

    _checks = {"k": partial(check_count, "k")}

    def __init__(self, k: int) -> None:
        self.k = k

    def _tail_size(self, count: int) -> float:
        return min(self.k, count)
