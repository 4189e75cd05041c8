"""The constraints' part of the function that a step lowers."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ...pieces.layout import Exposed
from ...qp import Polytope
from ...qp.conic.sets import ConicSet
from ..base import Objective, SupportObjective
from .smoothing import Smoothed
from .weight_set import WeightSet

_BINDING = 1e-8  # A multiplier below this fraction of its ρ is an interior-point method's zero.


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


class LimitPenalty(Objective):
    """ρ · max(h(c) + t, 0), where t is the last piece. Its weights are (λy, λ)."""

    _penalises_constraints = True

    def __init__(self, inner: Objective, penalty_parameter: float) -> None:
        self.inner, self.height = inner, penalty_parameter
        self._smoothable, self._roundoff = inner._smoothable, inner._roundoff
        self._makes_zeros = inner._makes_zeros

    def value(self, pieces: Tensor) -> Tensor:
        return torch.scalar_tensor(self._value_of(pieces.numpy()), dtype=torch.float64)

    def _value_of(self, pieces: np.ndarray) -> float:
        return self.height * max(self.inner._value_of(pieces[:-1]) + pieces[-1], 0.0)

    def maximiser(self, pieces: Tensor) -> Tensor:
        multiplier, array = self.height * (self.value(pieces) > 0).item(), pieces.numpy()
        return torch.from_numpy(multiplier * np.append(self.inner._maximiser_of(array[:-1]), 1.0))

    def penalty(self, weights: Tensor) -> float | None:
        if not (multiplier := float(weights[-1])) > 0:
            return 0.0
        inner = self.inner.penalty(weights[:-1] / multiplier)
        return None if inner is None else multiplier * float(inner)

    def _at_zero(self, pieces: np.ndarray, weights: np.ndarray, slack: float) -> np.ndarray:
        if not (multiplier := weights[-1]) > _BINDING * self.height:
            return np.zeros(len(pieces), bool)
        held = self.inner._at_zero(pieces[:-1], weights[:-1] / multiplier, slack / multiplier)
        return np.append(held, False)

    def _conic_set(self, count: int) -> ConicSet | None:
        base = self.inner._conic_set(count - 1)
        return None if base is None else base.cone(self.height)

    def _smoothed(self, pieces: np.ndarray, width: float) -> Smoothed:
        inner, weights, curvatures = self.inner._smoothed(pieces[:-1], width / self.height)
        outer = ExactPenalty(np.array([self.height]), np.zeros(1, bool))
        value, (multiplier,), bend = outer._smoothed(np.array([inner + pieces[-1]]), width)
        curvatures = multiplier * curvatures + bend * weights**2
        return value, multiplier * np.append(weights, 1.0), np.append(curvatures, bend)


def penalty_terms(
    penalty_parameters: np.ndarray, equal: np.ndarray, limits: Sequence[Exposed]
) -> list[tuple[Objective, int]]:
    """Return a term for each limit and for each run of other constraints, with its size."""
    plain = lambda a, b: (ExactPenalty(penalty_parameters[a:b], equal[a:b]), b - a)
    terms: list[tuple[Objective, int]] = []
    start = 0
    for limit in limits:
        term = LimitPenalty(limit.objective, float(penalty_parameters[limit.head]))
        terms += [plain(start, limit.rows.start), (term, limit.rows.stop - limit.rows.start)]
        start = limit.rows.stop
    return [term for term in (*terms, plain(start, len(equal))) if term[1]]
