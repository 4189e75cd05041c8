"""Affine pieces of a model of f."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from ..problem.point import Point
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
