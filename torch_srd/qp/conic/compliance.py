"""How the weights answer a change in the pieces, in one Newton step on the barrier."""

from __future__ import annotations

import numpy as np

from .cones import Curvature
from .sets import NONE, ConicSet


class Compliance:
    """The matrix P = R (I − Σ γ uuᵀ)² R + Σ qqᵀ.

    R is diag(`roots`). Each sum and each ball has a unit vector u, which is `axes` on the entries
    with its label, and γ is its `damping`. Each limit has a q in `updates`.
    """

    def __init__(self, weights: ConicSet, curvature: Curvature) -> None:
        size, heads = len(weights.index), np.unique(weights.heads[weights.heads != NONE])
        fixed, stiffness = weights.lower == weights.upper, curvature.stiffness[:size]
        slopes = np.where(fixed, 0.0, 1 / stiffness)
        slopes[heads] = 0
        self.roots, self.labels = np.sqrt(slopes), np.maximum(weights.sums, weights.balls).clip(0)
        self.axes, self.damping = curvature.axes[:size], curvature.damping[:size]
        drift, resistance = np.where(fixed, weights.lower, curvature.drift[:size]), np.zeros(size)
        if (summed := weights.sums != NONE).any():
            labels = weights.sums[summed]
            totals = np.bincount(labels, slopes[summed])[labels]
            shares = slopes[summed] / totals
            self.axes[summed], self.damping[summed] = np.sqrt(shares), 1.0
            missing = 1 - np.bincount(labels, drift[summed])[labels]
            drift[summed] += shares * missing
            resistance[summed] = shares * missing**2 / totals
        self.has_groups, self.updates = bool(self.damping.any()), []
        for head in heads:
            members = weights.heads == head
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
