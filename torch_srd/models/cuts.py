"""Kelley's cutting planes with a proximal term: min over d of maxⱼ (vⱼ + gⱼ·d) + dᵀH⁻¹d/2ε.

Its dual is a simplex QP, whatever the objective.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from ..metrics.base import Metric, preconditioned_and_gram
from ..problem.point import Point
from ..qp import DenseGram, WeightSet, solve_qp
from ..records import record
from ..tensors import to_array, to_tensor


@record("cuts", "weights penalties gradients values ages")
@dataclass(frozen=True)
class Cuts:
    """Cut j is `values[j]` + `gradients[j]`·d. It comes from the atom `weights[j]` in Y.

    `ages[j]` is 0 if the gradient was taken at the model's own point. Otherwise it came from a
    trial or an earlier step, and the cut guides the search but certifies nothing.
    """

    weights: np.ndarray
    penalties: np.ndarray
    gradients: Tensor
    values: np.ndarray
    ages: np.ndarray

    @staticmethod
    def at(
        point: Point, weights: np.ndarray, penalties: np.ndarray, jacobian: Tensor | None = None
    ) -> Cuts:
        if jacobian is None:
            gradients = point.gradients(weights)
        else:
            gradients = to_tensor(weights, jacobian) @ jacobian
        values = weights @ point.values - penalties
        return Cuts(weights, penalties, gradients, values, np.zeros(len(weights)))

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, index: np.ndarray) -> Cuts:
        gradients = self.gradients[torch.from_numpy(index)]
        return Cuts(
            self.weights[index],
            self.penalties[index],
            gradients,
            self.values[index],
            self.ages[index],
        )

    def __add__(self, other: Cuts) -> Cuts:
        return Cuts(
            np.concatenate([self.weights, other.weights]),
            np.concatenate([self.penalties, other.penalties]),
            torch.cat([self.gradients, other.gradients]),
            np.concatenate([self.values, other.values]),
            np.concatenate([self.ages, other.ages]),
        )

    def condensed(
        self, mix: np.ndarray, kept: np.ndarray, others: np.ndarray
    ) -> tuple[Cuts, np.ndarray]:
        """Keep some cuts, and merge the others into one such that `mix` gives the same plane."""
        fraction = mix[others].sum()
        if not fraction > 0:
            return self[kept], mix[kept]
        rest, row = self[others], mix[others][None] / fraction
        gradient = to_tensor(row, rest.gradients) @ rest.gradients
        age = rest.ages[row[0] > 0].max(keepdims=True)
        merged = Cuts(row @ rest.weights, row @ rest.penalties, gradient, row @ rest.values, age)
        return self[kept] + merged, np.append(mix[kept], fraction)

    def moved(self, shift: Tensor) -> Cuts:
        """Return the same affine functions, written about x + `shift`."""
        values = self.values + to_array(self.gradients @ shift)
        return replace(self, values=values, ages=self.ages + 1)

    def below(self, value: float) -> Cuts:
        """Reflect the cuts that lie above f, as they can where f is not convex."""
        return replace(self, values=value - np.abs(value - self.values))


def atom_at(point: Point) -> tuple[np.ndarray, np.ndarray]:
    """Return the maximiser at a point as a row, with its penalty p(y) = y·c − h(c)."""
    penalty = point.objective.penalty_of_maximiser(point.maximiser, point.values, point.value)
    return point.maximiser[None], np.array([penalty])


class CuttingPlanes:
    """At most `capacity` cuts under a metric. The first is the tangent at the point, and stays."""

    def __init__(
        self,
        cuts: Cuts,
        metric: Metric,
        solver: str,
        capacity: float = math.inf,
        mix: np.ndarray | None = None,
    ) -> None:
        self.cuts, self._solver, self._capacity, self._mix = cuts, solver, capacity, mix
        self.rescale(metric)

    def rescale(self, metric: Metric) -> None:
        self._metric = metric
        self.preconditioned, self.gram = preconditioned_and_gram(self.cuts.gradients, metric)

    def add(self, cut: Cuts) -> None:
        if len(self.cuts) >= self._capacity:
            self._make_room()
        self.cuts += cut
        preconditioned = self._metric.apply(cut.gradients)
        self.preconditioned = torch.cat([self.preconditioned, preconditioned])
        gram = np.empty((len(self.cuts), len(self.cuts)))
        gram[:-1, :-1] = self.gram
        gram[-1] = gram[:, -1] = to_array(self.cuts.gradients @ preconditioned[0])
        self.gram = gram
        if self._mix is not None:
            self._mix = np.append(self._mix, 0.0)

    def solve(self, epsilon: float, values: np.ndarray) -> np.ndarray:
        """Return each cut's fraction of the solution, with `values` in place of the cuts' own."""
        self._mix = self._qp(self.gram, values, epsilon, self._mix)
        return self._mix

    def solve_exactly(self, epsilon: float) -> np.ndarray:
        """The same over only the cuts that were taken at this point."""
        index = np.flatnonzero(self.cuts.ages == 0)
        mix = np.zeros(len(self.cuts))
        gram = self.gram[np.ix_(index, index)]
        mix[index] = self._qp(gram, self.cuts.values[index], epsilon, None)
        return mix

    def _qp(
        self, gram: np.ndarray, values: np.ndarray, epsilon: float, start: np.ndarray | None
    ) -> np.ndarray:
        if len(values) == 1:
            return np.ones(1)
        simplex = WeightSet.simplex(len(values))
        return solve_qp(DenseGram(gram), values, epsilon, simplex, start, self._solver)

    def _make_room(self) -> None:
        """Drop idle cuts, oldest first. Failing that, merge the lightest: the optimum stays."""
        mix = self._mix if self._mix is not None else np.eye(1, len(self.cuts))[0]
        order = 1 + np.lexsort((-self.cuts.ages[1:], mix[1:]))
        leaving = order[: max(len(order) // 4, 2)]
        staying = np.setdiff1d(np.arange(len(mix)), leaving)
        self.cuts, self._mix = self.cuts.condensed(mix, staying, leaving)
        self.rescale(self._metric)
