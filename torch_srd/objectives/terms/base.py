"""One summand of h, bound to its pieces."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ...qp import WeightSet

#: The smoothed value, its gradient y, and the curvature along each piece.
Smoothed = tuple[float, np.ndarray, np.ndarray]
# The QP has an unknown for each sum. Beyond this many in one term, atoms are quicker.
_MOST_SUMS = 500


class Curvature(NamedTuple):
    """The matrix D − D Nᵀ (N D Nᵀ)⁻¹ N D, for D = diag(`slopes`) and N = `normals`."""

    slopes: np.ndarray
    normals: np.ndarray
    #: The total weight under each of these labels is held too.
    labels: np.ndarray | None = None

    def between(self, rows: np.ndarray) -> np.ndarray:
        """Return `rows`ᵀ times the matrix times `rows`."""
        slopes, normals, labels = self
        roots = np.sqrt(slopes)
        if labels is not None:
            sums = np.zeros((labels.max() + 1, rows.shape[1]))
            np.add.at(sums, labels, rows * slopes[:, None])
            rows = rows - (sums / np.bincount(labels, slopes).clip(1e-300)[:, None])[labels]
        half = rows * roots[:, None]
        # Projecting first keeps the product positive semidefinite. The normals become orthonormal.
        done: list[np.ndarray] = []
        for normal in normals * roots:
            for unit in done:
                normal = normal - (normal @ unit) * unit
            if (length := float(np.sqrt(normal @ normal))) > 0:
                done.append(normal / length)
                half -= np.outer(done[-1], done[-1] @ half)
        return half.T @ half


@dataclass(frozen=True)
class Family:
    """The regularized subproblem of an h that has no convex model.

    Its candidate weights are `mix @ basis`, where `mix[0]` is always 1. `solve(gram, ε)` is given
    the Gram matrix of the gradients of the rows of `basis`. It returns the best mix and its gap.
    """

    basis: np.ndarray
    solve: Callable[[np.ndarray, float], tuple[np.ndarray, float]]


class Undefined(ValueError):
    """Raised by `value` where h has none. At a trial point it only shortens the step."""


class Term:
    """h(c) = max over y in Y of y·c − p(y), for `size` pieces c in a float64 array.

    A subclass needs only `maximiser`. All else that it tells opens a quicker method.
    """

    convex = True
    #: Whether a term that is not convex has convex kinks, where a minimum may lie.
    has_valleys = False
    #: Whether it is a risk over samples, and so is linear in a single piece.
    over_samples = False
    #: The relative error of `value`, if above rounding.
    roundoff = 0.0
    #: Whether `smoothed` leaves no kink that matters among many pieces.
    smoothable = False
    #: Whether it is smooth nearly everywhere, with a second derivative from `curvature`.
    curved = False
    #: Whether it is the largest eigenvalue of its pieces as a matrix.
    semidefinite = False
    penalises_constraints = False
    #: Whether it has kinks where pieces are zero, which `at_zero` finds.
    makes_zeros = False
    #: The user's own `value`, `maximiser` or `penalty`, on tensors, where they replace the term's.
    overrides: Mapping[str, Callable[[Any], Any]] = {}

    def __init__(self, size: int) -> None:
        self.size = size

    def value(self, pieces: np.ndarray) -> float:
        weights = self.maximiser(pieces)
        return float(weights.dot(pieces)) - (self.penalty(weights) or 0.0)

    def maximiser(self, pieces: np.ndarray) -> np.ndarray:
        """Return a y that attains the maximum, in an array that the caller may change."""
        raise NotImplementedError

    def penalty(self, weights: np.ndarray) -> float | None:
        """Return p(weights), or None if it is unknown."""
        return 0.0

    @cached_property
    def feasible_set(self) -> WeightSet | None:
        """Y, if bounds, sums and balls describe it, and p = 0."""
        return None

    @cached_property
    def polytope(self) -> WeightSet | None:
        """Y, if the subproblem is a QP over it."""
        found = self.feasible_set
        return found if found and found.is_polytope and len(found.sums) <= _MOST_SUMS else None

    def check(self, pieces: np.ndarray) -> None:
        """Refuse pieces that show a mistake in the closure."""

    def smoothed(self, pieces: np.ndarray, width: float) -> Smoothed:
        """Round the kinks off over `width`. The default is for an h whose kinks are slight."""
        return self.value(pieces), self.maximiser(pieces), np.zeros(len(pieces))

    def curvature(self, pieces: np.ndarray, weights: np.ndarray) -> Curvature | None:
        """Return the second derivative where the maximiser is `weights`, or None at a kink."""
        return None

    def at_zero(self, pieces: np.ndarray, weights: np.ndarray, slack: float) -> np.ndarray:
        """Return which pieces a kink holds at zero, by their weights or within `slack`."""
        return np.zeros(len(pieces), bool)

    def across_ties(self, pieces: np.ndarray, weights: np.ndarray, slack: float) -> np.ndarray:
        """At a downward kink, return weights that mix all its sides. Otherwise keep `weights`."""
        return weights

    def family(self, pieces: np.ndarray, room: int) -> Family | None:
        """Return the subproblem of a term that is not convex, in about `room` rows."""
        return None

    def convexified(self, pieces: np.ndarray) -> Term:
        """Return a convex term that agrees with this one at `pieces` to first order."""
        if self.convex:
            return self
        weights = self.maximiser(pieces)
        return Combination(weights, float(weights @ pieces) - self.value(pieces))


class Combination(Term):
    """`weights`·c − `offset`."""

    smoothable = True

    def __init__(self, weights: np.ndarray, offset: float = 0.0) -> None:
        super().__init__(len(weights))
        self._weights, self._offset = weights, offset

    def value(self, pieces: np.ndarray) -> float:
        return float(self._weights.dot(pieces)) - self._offset

    def maximiser(self, pieces: np.ndarray) -> np.ndarray:
        return self._weights.copy()

    def penalty(self, weights: np.ndarray) -> float:
        return self._offset

    @cached_property
    def feasible_set(self) -> WeightSet | None:
        return None if self._offset else WeightSet(self._weights, self._weights)


def is_at_zero(norms: np.ndarray, weight_norms: np.ndarray, slack: float) -> np.ndarray:
    """Away from zero a norm's weights have length 1, but for a solver's error."""
    # An interior-point method leaves both a norm and its weights' shortfall small, but not equally.
    shortfalls = 1 - weight_norms
    return (norms <= slack) | (shortfalls > 1e-3) | (norms < 1e-3 * shortfalls * norms.max())
