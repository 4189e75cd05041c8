"""The terms that a step adds to the user's objective: for the constraints, and weight decay."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np

from ...pieces.layout import Exposed
from ...qp import WeightSet
from .base import Combination, Smoothed, Term

_BINDING = 1e-8  # A multiplier below this fraction of its ρ is an interior-point method's zero.


class Decay(Combination):
    """One more piece, whose weight is always 1."""

    def __init__(self) -> None:
        super().__init__(np.ones(1))


class ExactPenalty(Term):
    """Σ `penalty_parameters`ᵢ · violationᵢ. Its weights are the multipliers."""

    smoothable = penalises_constraints = True

    def __init__(self, penalty_parameters: np.ndarray, equal: np.ndarray) -> None:
        super().__init__(len(equal))
        self._lower, self._upper = -penalty_parameters * equal, penalty_parameters
        self._equal = equal

    def maximiser(self, pieces: np.ndarray) -> np.ndarray:
        return np.where(pieces > 0, self._upper, self._lower)

    @cached_property
    def feasible_set(self) -> WeightSet:
        return WeightSet(self._lower, self._upper)

    def smoothed(self, pieces: np.ndarray, width: float) -> Smoothed:
        """An inequality's weight rises before its limit, so that smoothed steps stay feasible."""
        heights = self._upper * pieces / width + ~self._equal
        least = -1.0 * self._equal
        fractions = heights.clip(least, 1)
        value = width * float(fractions @ heights - fractions @ fractions / 2)
        rising = (fractions > least) & (fractions < 1)
        return value, self._upper * fractions, rising * self._upper**2 / width


class LimitPenalty(Term):
    """ρ · max(h(c) + t, 0), where t is the last piece. Its weights are (λy, λ)."""

    penalises_constraints = True
    polytope = None

    def __init__(self, inner: Term, penalty_parameter: float) -> None:
        super().__init__(inner.size + 1)
        self.inner, self.height = inner, penalty_parameter
        self.smoothable, self.roundoff = inner.smoothable, inner.roundoff
        self.makes_zeros = inner.makes_zeros

    def value(self, pieces: np.ndarray) -> float:
        return self.height * max(self.inner.value(pieces[:-1]) + float(pieces[-1]), 0.0)

    def maximiser(self, pieces: np.ndarray) -> np.ndarray:
        multiplier = self.height * (self.value(pieces) > 0)
        return multiplier * np.append(self.inner.maximiser(pieces[:-1]), 1.0)

    def penalty(self, weights: np.ndarray) -> float | None:
        if not (multiplier := float(weights[-1])) > 0:
            return 0.0
        inner = self.inner.penalty(weights[:-1] / multiplier)
        return None if inner is None else multiplier * inner

    @cached_property
    def feasible_set(self) -> WeightSet | None:
        base = self.inner.feasible_set
        return None if base is None else base.cone(self.height)

    def smoothed(self, pieces: np.ndarray, width: float) -> Smoothed:
        inner, weights, curvatures = self.inner.smoothed(pieces[:-1], width / self.height)
        outer = ExactPenalty(np.array([self.height]), np.zeros(1, bool))
        value, (multiplier,), bend = outer.smoothed(np.array([inner + pieces[-1]]), width)
        curvatures = multiplier * curvatures + bend * weights**2
        return value, multiplier * np.append(weights, 1.0), np.append(curvatures, bend)

    def at_zero(self, pieces: np.ndarray, weights: np.ndarray, slack: float) -> np.ndarray:
        if not (multiplier := weights[-1]) > _BINDING * self.height:
            return np.zeros(len(pieces), bool)
        held = self.inner.at_zero(pieces[:-1], weights[:-1] / multiplier, slack / multiplier)
        return np.append(held, False)


def penalty_terms(
    penalty_parameters: np.ndarray, equal: np.ndarray, limits: Sequence[Exposed]
) -> Iterator[Term]:
    """Return a term for each limit, and for each run of other constraints."""
    start = 0
    for limit in limits:
        if (between := slice(start, limit.rows.start)).stop > start:
            yield ExactPenalty(penalty_parameters[between], equal[between])
        yield LimitPenalty(limit.objective, float(penalty_parameters[limit.head]))
        start = limit.rows.stop
    if start < len(equal):
        yield ExactPenalty(penalty_parameters[start:], equal[start:])
