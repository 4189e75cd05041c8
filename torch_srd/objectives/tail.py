"""Objectives that average the worst pieces."""

import math
from functools import cached_property, partial

import numpy as np

from ..arguments import check_count, check_number
from ..pieces.layout import Layout
from ..qp import WeightSet
from .base import BuiltIn
from .divergences.shift_cost import MayCostShifts, Ranked
from .terms.base import Smoothed, Term

_MOST_STEPS = 100  # Bisection alone reaches rounding in about half as many.


class TailMean(BuiltIn):
    """The mean of the largest pieces, where their number may be fractional."""

    _over_samples = True

    def _tail_size(self, count: int) -> float:
        raise NotImplementedError

    def _term(self, layout: Layout) -> Term:
        count = sum(layout.sizes)
        return _Tail(count, self._tail_size(count))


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

    def __repr__(self) -> str:
        return super().__repr__().replace("strength=", "penalty=")

    def _tail_size(self, count: int) -> float:
        return max(self.alpha * count, 1.0)

    def _term(self, layout: Layout) -> Term:
        if not self.strength:
            return super()._term(layout)
        count = sum(layout.sizes)
        return self._weighted_term(np.full(count, 1 / count))

    def _weighted_term(self, probabilities: np.ndarray) -> Term:
        if not self.strength:
            return _WeightedTail(probabilities / self.alpha)
        spectrum = partial(_tail_spectrum, self.alpha)
        return Ranked(spectrum, probabilities, self.strength, self.divergence)


class TopK(TailMean):
    """The mean of the `k` largest pieces, or of all of them if there are fewer."""

    _checks = {"k": partial(check_count, "k")}

    def __init__(self, k: int) -> None:
        self.k = k

    def _tail_size(self, count: int) -> float:
        return min(self.k, count)


class _Tail(Term):
    """The mean of the `length` largest pieces."""

    smoothable = over_samples = True

    def __init__(self, size: int, length: float) -> None:
        super().__init__(size)
        self._length = length
        # The rank of the tail's least piece, and the fraction of it that counts.
        self._edge, self._fraction = size - math.ceil(length), length - math.ceil(length) + 1

    def value(self, pieces: np.ndarray) -> float:
        ordered = np.partition(pieces, self._edge)
        total = ordered[self._edge + 1 :].sum() + self._fraction * ordered[self._edge]
        return float(total / self._length)

    def maximiser(self, pieces: np.ndarray) -> np.ndarray:
        order, weights = np.argpartition(pieces, self._edge), np.zeros(self.size)
        weights[order[self._edge + 1 :]] = 1 / self._length
        weights[order[self._edge]] = self._fraction / self._length
        return weights

    @cached_property
    def feasible_set(self) -> WeightSet:
        if self._length == self.size:
            return WeightSet.box(self.size, 1 / self.size, 1 / self.size)
        return WeightSet.box(self.size, 0.0, 1 / self._length, total=1.0)

    def smoothed(self, pieces: np.ndarray, width: float) -> Smoothed:
        return smooth_tail(pieces, self._length, width)


class _WeightedTail(Term):
    """Each piece's weight is at most its cap."""

    smoothable = over_samples = True

    def __init__(self, caps: np.ndarray) -> None:
        super().__init__(len(caps))
        self._caps = caps

    def maximiser(self, pieces: np.ndarray) -> np.ndarray:
        order, weights = np.argsort(-pieces), np.empty(self.size)
        weights[order] = _tail_spectrum(1.0, self._caps[order])
        return weights

    @cached_property
    def feasible_set(self) -> WeightSet:
        if self._caps.sum() <= 1 + 1e-12:
            return WeightSet(self._caps, self._caps)
        return WeightSet(np.zeros(self.size), self._caps, ((0, self.size, 1.0),))

    def smoothed(self, pieces: np.ndarray, width: float) -> Smoothed:
        return smooth_tail(pieces, 1.0, width, self._caps)


def _tail_spectrum(alpha: float, probabilities: np.ndarray) -> np.ndarray:
    return (alpha - (probabilities.cumsum() - probabilities)).clip(0, probabilities) / alpha


def smooth_tail(
    pieces: np.ndarray, size: float, width: float, counts: np.ndarray | None = None
) -> Smoothed:
    """The mean of the `size` largest pieces, where a weight rises to its cap over `width`.

    It is Nesterov's smoothing (2005): max over Y of y·c − (width/2) Σ yᵢ²/capᵢ. With `counts`, each
    piece counts that many times.
    """
    if counts is None:
        edge = len(pieces) - int(np.ceil(size))
        centre, counts = np.partition(pieces, edge)[edge], np.ones(len(pieces))
    else:
        order = np.argsort(-pieces)
        edge = int(counts[order].cumsum().searchsorted(size))
        centre = pieces[order[min(edge, len(order) - 1)]]
    heights = (pieces - centre) / width
    # The threshold is within one width of that piece, so only these can be in doubt.
    doubtful = np.abs(heights) < 1
    near, near_counts = heights[doubtful], counts[doubtful]
    wanted = size - counts @ (heights >= 1)
    low, high, level = -1.0, 0.0, -0.5
    for _ in range(_MOST_STEPS):
        fractions = (near - level).clip(0, 1)
        excess = (fractions * near_counts).sum() - wanted
        if abs(excess) <= 1e-13 * size:
            break
        low, high = (level, high) if excess > 0 else (low, level)
        level += excess / (near_counts @ ((fractions > 0) & (fractions < 1)) or 1.0)
        level = level if low < level < high else (low + high) / 2
    fractions = (heights - level).clip(0, 1)
    weights = fractions * counts / size
    value = centre + width * float(weights @ heights - weights @ fractions / 2)
    return value, weights, ((fractions > 0) & (fractions < 1)) * counts / (size * width)
