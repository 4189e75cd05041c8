"""The constraints of a `WeightSet` as slacks in cones, with Nesterov and Todd's scaling (1997).

The variables y have one more entry at the end, a constant 1, which is the head of all that have no
other. So each slack is linear in y.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..weight_set import NONE, WeightSet


@dataclass
class Curvature:
    """The barrier's second derivative, as `Compliance` needs it. The cones fill it in."""

    #: For each variable, its second derivative, and how it moves with its head.
    stiffness: np.ndarray
    drift: np.ndarray
    #: For each head, what is left of its second derivative once its variables follow it.
    resistance: np.ndarray
    #: In each ball a unit vector, and 1 less the root of the relative compliance along it.
    axes: np.ndarray
    damping: np.ndarray


class Orthant:
    """The bounds that no ball or sum implies."""

    def __init__(self, weights: WeightSet) -> None:
        free = weights.movable & (weights.ball_of == NONE)
        # Weights that sum to 1 cannot reach a cap of 1.
        binds = (weights.range_of == NONE) | (weights.upper < 1)
        low, high = np.flatnonzero(free), np.flatnonzero(free & binds)
        self._places, self._size = np.append(low, high), len(free) + 1
        self._signs = np.repeat([1.0, -1.0], [len(low), len(high)])
        self._bounds = np.append(weights.lower[low], weights.upper[high])
        self._heads, self.degree = weights.head_of[self._places] % self._size, len(self._places)

    def slacks(self, y: np.ndarray) -> np.ndarray:
        return self._signs * (y[self._places] - self._bounds * y[self._heads])

    def forces(self, z: np.ndarray) -> np.ndarray:
        """The transpose of `slacks`."""
        z = self._signs * z
        on_heads = np.bincount(self._heads, self._bounds * z, self._size)
        return np.bincount(self._places, z, self._size) - on_heads

    def inverse(self, s: np.ndarray) -> np.ndarray:
        return 1 / s

    def scale(self, s: np.ndarray, z: np.ndarray, into: Curvature) -> None:
        self._s, self._ratios = s, z / s
        places, ratios = self._places, self._ratios
        into.stiffness += (totals := np.bincount(places, ratios, self._size))
        drift = np.bincount(places, ratios * self._bounds, self._size) / totals.clip(1e-300)
        into.drift += drift
        spread = ratios * (self._bounds - drift[places]) ** 2
        into.resistance += np.bincount(self._heads, spread, self._size)

    def response(self, ds: np.ndarray) -> np.ndarray:
        """Return how far z must fall as s rises, to keep their product."""
        return self._ratios * ds

    def correction(self, ds: np.ndarray, dz: np.ndarray) -> np.ndarray:
        """Return Mehrotra's second-order term, in the units of z."""
        return ds * dz / self._s

    def crowding(self, x: np.ndarray, dx: np.ndarray) -> float:
        """Return 1 over the longest step that stays in the cone."""
        return float(-(dx / x).min())


class SecondOrderCones:
    """The balls. A vector has each cone's first entry, and then all the others."""

    def __init__(self, weights: WeightSet) -> None:
        self._places, self._size = np.flatnonzero(weights.ball_of != NONE), len(weights.lower) + 1
        self._labels, self.degree = weights.ball_of[self._places], len(weights.balls)
        firsts = self._places[np.diff(self._labels, prepend=NONE) != 0]
        self._heads = weights.head_of[firsts] % self._size
        self._order = np.append(self._heads, self._places)
        self._cone_of = np.append(np.arange(self.degree), self._labels)
        self._mirror = np.repeat([1.0, -1.0], [self.degree, len(self._places)])

    def slacks(self, y: np.ndarray) -> np.ndarray:
        return y[self._order]

    def forces(self, z: np.ndarray) -> np.ndarray:
        return np.bincount(self._order, z, self._size)

    def _dot(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return np.bincount(self._cone_of, a * b)

    def _determinant(self, x: np.ndarray) -> np.ndarray:
        return self._dot(x, self._mirror * x)

    def inverse(self, s: np.ndarray) -> np.ndarray:
        return self._mirror * s / self._determinant(s)[self._cone_of]

    def scale(self, s: np.ndarray, z: np.ndarray, into: Curvature) -> None:
        cone_of, count, labels = self._cone_of, self.degree, self._labels
        s_size, z_size = np.sqrt(self._determinant(s)), np.sqrt(self._determinant(z))
        s_unit, z_unit = s / s_size[cone_of], z / z_size[cone_of]
        length = np.sqrt(2 + 2 * self._dot(s_unit, z_unit))
        self._point = point = (s_unit + self._mirror * z_unit) / length[cone_of]
        self._ratios, self._mean_determinant = z_size / s_size, s_size * z_size
        self._mean = self._boost(point, z_unit) * np.sqrt(self._mean_determinant)[cone_of]
        tail = point[count:]
        squares = np.bincount(labels, tail * tail)
        stretch = 1 + 2 * squares
        into.stiffness[self._places] = self._ratios[labels]
        into.drift[self._places] = (2 * point[:count] / stretch)[labels] * tail
        into.resistance += np.bincount(self._heads, self._ratios / stretch, self._size)
        into.axes[self._places] = tail / np.sqrt(squares.clip(1e-300))[labels]
        into.damping[self._places] = (1 - stretch**-0.5)[labels]

    def _boost(self, point: np.ndarray, x: np.ndarray) -> np.ndarray:
        """Apply the hyperbolic rotation that takes the cone's axis to `point`."""
        count, first = self.degree, self._dot(point, x)
        along = (x[:count] + first) / (1 + point[:count])
        return np.concatenate([first, x[count:] + along[self._labels] * point[count:]])

    def response(self, ds: np.ndarray) -> np.ndarray:
        mirrored = self._mirror * self._point
        image = 2 * self._dot(mirrored, ds)[self._cone_of] * mirrored - self._mirror * ds
        return self._ratios[self._cone_of] * image

    def correction(self, ds: np.ndarray, dz: np.ndarray) -> np.ndarray:
        count, labels, mean = self.degree, self._labels, self._mean
        mirrored = self._mirror * self._point
        a, b = self._boost(mirrored, ds), self._boost(self._point, dz)
        # The Jordan product of a and b, divided by the scaled point.
        head, tail = self._dot(a, b), a[:count][labels] * b[count:] + b[:count][labels] * a[count:]
        first = mean[:count] * head - np.bincount(labels, mean[count:] * tail)
        first /= self._mean_determinant
        rest = (tail - first[labels] * mean[count:]) / mean[:count][labels]
        image = self._boost(mirrored, np.concatenate([first, rest]))
        return np.sqrt(self._ratios)[self._cone_of] * image

    def crowding(self, x: np.ndarray, dx: np.ndarray) -> float:
        size = np.sqrt(self._determinant(x))[self._cone_of]
        turned, count = self._boost(self._mirror * x / size, dx / size), self.degree
        return float(
            (np.sqrt(np.bincount(self._labels, turned[count:] ** 2)) - turned[:count]).max()
        )


class Compliance:
    """How the weights answer a change in the pieces, in one Newton step on the barrier.

    It is the matrix P = R (I − Σ γ uuᵀ)² R + Σ qqᵀ, where R is diag(`roots`). Each sum and each
    ball has a unit vector u, which is `axes` on the entries with its label, and γ is its `damping`.
    Each limit has a q in `updates`.
    """

    def __init__(self, weights: WeightSet, curvature: Curvature) -> None:
        size, heads = len(weights.lower), weights.head_places
        fixed, stiffness = ~weights.movable, curvature.stiffness[:size]
        slopes = np.where(fixed, 0.0, 1 / stiffness)
        slopes[heads] = 0
        self.roots, self.labels = np.sqrt(slopes), np.maximum(weights.group_of, 0)
        self.axes, self.damping = curvature.axes[:size], curvature.damping[:size]
        drift, resistance = np.where(fixed, weights.centre, curvature.drift[:size]), np.zeros(size)
        if weights.sums and (summed := (weights.range_of != NONE) & ~fixed).any():
            labels = weights.range_of[summed]
            totals = np.bincount(labels, slopes[summed])[labels]
            shares = slopes[summed] / totals
            self.axes[summed], self.damping[summed] = np.sqrt(shares), 1.0
            missing = 1 - np.bincount(labels, drift[summed])[labels]
            drift[summed] += shares * missing
            resistance[summed] = shares * missing**2 / totals
        self.has_groups, self.updates = bool(self.damping.any()), []
        for head in heads:
            members = weights.head_of == head
            update = drift * members
            update[head] = 1
            total = stiffness[head] + curvature.resistance[head] + resistance @ members
            self.updates.append(update / np.sqrt(total))

    def times(self, change: np.ndarray) -> np.ndarray:
        result = self.roots * change
        for _ in range(2 * self.has_groups):
            along = np.bincount(self.labels, self.axes * result)[self.labels]
            result -= self.damping * along * self.axes
        return sum(((q @ change) * q for q in self.updates), self.roots * result)
