"""Spectral risk measures: weighted sums of the sorted pieces."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..arguments import check_number
from ..pieces.layout import Layout
from ..tensors import to_array
from .divergences.shift_cost import MayCostShifts, Ranked
from .terms.base import Term

Weights = Sequence[float] | np.ndarray | Tensor

_MAX_CACHED = 32  # Batches come in a few sizes, each with its own weights.


class Spectral(MayCostShifts):
    """Σ weightsᵢ · (i-th largest piece).

    `weights` holds one non-negative weight for each piece, in non-increasing order, or is a
    function of the number of pieces that returns them. They are used as given, not normalised.
    `penalty` and `divergence` add a cost for shifting the weights, as in `CVaR`.
    """

    _over_samples = True
    _checks = {
        **MayCostShifts._checks,
        "weights": lambda w: w if callable(w) else _check_weights(w),
    }

    def __init__(
        self,
        weights: Weights | Callable[[int], Weights],
        penalty: float | None = None,
        divergence: str = "chi2",
    ) -> None:
        self._set_cost(penalty, divergence)
        self.weights: Any = weights

    def _forget(self) -> None:
        self._ascending: dict[int, np.ndarray] = {}

    @classmethod
    def extremile(
        cls, order: float, penalty: float | None = None, divergence: str = "chi2"
    ) -> Spectral:
        """The spectrum order · u^(order − 1) over the quantile level u, for `order` ≥ 1.

        For a whole `order`, it is the expected largest of that many pieces drawn with replacement.
        """
        return cls(_Extremile(check_number("order", order, at_least=1)), penalty, divergence)

    @classmethod
    def exponential(
        cls, rate: float, penalty: float | None = None, divergence: str = "chi2"
    ) -> Spectral:
        """The spectrum rate · exp(−rate·(1 − u)) / (1 − exp(−rate)) over the quantile level u.

        It runs from the mean, at `rate=0`, towards the maximum.
        """
        return cls(_Exponential(check_number("rate", rate, at_least=0)), penalty, divergence)

    def spectrum(self, count: int) -> Tensor:
        """Return the weights for `count` pieces, starting with that of the largest."""
        return torch.from_numpy(self._ascending_weights(count)[::-1].copy())

    def _term(self, layout: Layout) -> Term:
        count = sum(layout.sizes)
        ascending = self._ascending_weights(count)
        if not self.strength:
            return _Sorted(ascending)
        uniform = np.full(count, 1 / count)
        return Ranked(lambda _: ascending[::-1], uniform, self.strength, self.divergence)

    def _weighted_term(self, probabilities: np.ndarray) -> Term:
        if not isinstance(self.weights, (_Extremile, _Exponential)):
            return super()._weighted_term(probabilities)
        return Ranked(self.weights.over, probabilities, self.strength, self.divergence)

    def __repr__(self) -> str:
        cost = (
            f", penalty={self.strength!r}, divergence={self.divergence!r}" if self.strength else ""
        )
        return f"{self._plain_repr()[:-1]}{cost})"

    def _plain_repr(self) -> str:
        if isinstance(self.weights, (_Extremile, _Exponential)):
            return f"Spectral.{self.weights!r}"
        if callable(self.weights):
            return f"Spectral({getattr(self.weights, '__name__', self.weights)})"
        shown = [f"{weight:g}" for weight in self.weights[:6]] + ["..."] * (len(self.weights) > 6)
        return f"Spectral([{', '.join(shown)}])"

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_ascending": {}}

    def _ascending_weights(self, count: int) -> np.ndarray:
        # An array may have been edited in place.
        if count not in self._ascending or not callable(self.weights):
            given = self.weights
            weights = _check_weights(given(count)) if callable(given) else given
            if len(weights) != count:
                raise ValueError(
                    f"{self!r} has {len(weights)} weights for {count} pieces. Give one weight for "
                    "each piece, or a function of the number of pieces that returns as many."
                )
            if len(self._ascending) >= _MAX_CACHED:
                self._ascending.clear()
            self._ascending[count] = weights[::-1].copy()
        return self._ascending[count]


class _Sorted(Term):
    """Σ `ascending`ᵢ · (i-th smallest piece)."""

    smoothable = over_samples = True

    def __init__(self, ascending: np.ndarray) -> None:
        super().__init__(len(ascending))
        self._ascending = ascending

    def value(self, pieces: np.ndarray) -> float:
        weights, ordered = self._ascending, np.sort(pieces)
        # Skipping zero weights keeps a piece at −inf from turning the sum into NaN.
        start = 0 if weights[0] else int(weights.searchsorted(0.0, "right"))
        return float((weights[start:] * ordered[start:]).sum())

    def maximiser(self, pieces: np.ndarray) -> np.ndarray:
        weights = np.empty(self.size)
        weights[np.argsort(pieces)] = self._ascending
        return weights


def _check_weights(given: Weights) -> np.ndarray:
    if isinstance(given, Tensor):
        given = to_array(given)
    try:
        weights = np.array(given, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise TypeError(f"weights must be a sequence of numbers, got {given!r}.") from error
    if weights.ndim != 1 or not len(weights):
        raise ValueError(f"weights must be a non-empty vector, got shape {weights.shape}.")
    bad = np.flatnonzero(~np.isfinite(weights) | (weights < 0))
    if len(bad):
        raise ValueError(
            f"weights must be finite and non-negative, got {weights[bad[0]]} at index {bad[0]}."
        )
    # Differences of a cumulative spectrum rise by rounding error where it is straight.
    rises = np.flatnonzero(np.diff(weights) > 1e-15 * weights.sum())
    if len(rises):
        index = rises[0]
        raise ValueError(
            f"weights must not increase, got {weights[index]} and then {weights[index + 1]} at "
            f"index {index + 1}. The first weight belongs to the largest piece."
        )
    return np.minimum.accumulate(weights)


@dataclass(frozen=True)
class _Extremile:
    order: float

    def __call__(self, count: int) -> np.ndarray:
        # (k/m)^r − ((k − 1)/m)^r as a product, because the difference cancels.
        ranks = np.arange(count, 0, -1)
        weights = (ranks / count) ** self.order
        weights[:-1] *= -np.expm1(self.order * np.log1p(-1 / ranks[:-1]))
        return weights / weights.sum()

    def over(self, probabilities: np.ndarray) -> np.ndarray:
        """Return the weights of pieces with these probabilities, from the largest down."""
        levels = np.append(probabilities[::-1].cumsum()[::-1], 0.0)
        return -np.diff((levels / levels[0]) ** self.order)

    def __repr__(self) -> str:
        return f"extremile({self.order!r})"


@dataclass(frozen=True)
class _Exponential:
    rate: float

    def __call__(self, count: int) -> np.ndarray:
        # The integrals over the bins form a geometric sequence that sums to 1.
        weights = np.exp(-self.rate / count * np.arange(count))
        return weights / weights.sum()

    def over(self, probabilities: np.ndarray) -> np.ndarray:
        if not self.rate:
            return probabilities
        weights = np.exp(-self.rate * (probabilities.cumsum() - probabilities)) * np.expm1(
            -self.rate * probabilities
        )
        return weights / weights.sum()

    def __repr__(self) -> str:
        return f"exponential({self.rate!r})"
