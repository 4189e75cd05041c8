"""Solves min over d, max over y in a `WeightSet`, of y·(c + J d) + s·d + ½ dᵀB d.

It is a primal-dual interior-point method with Mehrotra's predictor and corrector (1992). The
weights are eliminated, so each iteration factorises one matrix with a row for each parameter.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from operator import attrgetter
from typing import NamedTuple, Protocol

import numpy as np

from ...tensors import FLOAT64_EPS
from ..weight_set import WeightSet
from .cones import Compliance, Curvature, Orthant, SecondOrderCones

_MOST_ITERATIONS = 80
_PATIENCE = 3  # Iterations without progress, once rounding is what is in the way.
_LATE = 1e-9  # It cannot be before the complementarity has fallen to this fraction.
_TO_BOUNDARY = 0.99
_ROUNDING = 4 * FLOAT64_EPS
# A warm start goes this power of its relative error towards the cold one, unless that is far.
_RETREAT, _FAR = 0.75, 0.1
_LOOSER = 10  # Its complementarity is this much larger than that alone would make it.
# It gives way to a cold start if so many iterations leave more than this fraction of f.
_WARM_ITERATIONS, _NEARLY = 25, 1e-12
Inverse = Callable[[np.ndarray], np.ndarray]


class LinearSystem(Protocol):
    """J and B."""

    #: The diagonal of B.
    diagonal: np.ndarray

    def times(self, step: np.ndarray) -> np.ndarray: ...

    def transposed(self, weights: np.ndarray) -> np.ndarray: ...

    def curvature(self, step: np.ndarray) -> np.ndarray: ...

    def magnitude(self, weights: np.ndarray) -> np.ndarray:
        """Return |J|ᵀ `weights`."""

    def factorise(self, compliance: Compliance) -> Inverse | None:
        """Return a solver for B + JᵀPJ."""


@dataclass(frozen=True)
class Solution:
    step: np.ndarray
    variables: np.ndarray
    #: The duality gap, with B's diagonal standing in for B.
    error: float


class Warm(NamedTuple):
    """The variables of a nearby solution, and a diagonal B to judge their residual by."""

    variables: np.ndarray
    curvature: np.ndarray


class Move(NamedTuple):
    """A value or a change of d, y, and each cone's slacks and multipliers."""

    step: np.ndarray
    y: np.ndarray
    slacks: list[np.ndarray]
    multipliers: list[np.ndarray]

    def plus(self, length: float, other: Move) -> Move:
        add = lambda own, others: [a + length * b for a, b in zip(own, others)]
        step, y = add(self[:2], other[:2])
        return Move(step, y, add(self[2], other[2]), add(self[3], other[3]))

    @property
    def complementarity(self) -> float:
        return sum(float(s @ z) for s, z in zip(self.slacks, self.multipliers))


class Standing(NamedTuple):
    """What an iterate's step and weights give: c + J d, B d, and s + B d + Jᵀy."""

    pieces: np.ndarray
    bent: np.ndarray
    imbalance: np.ndarray


class ConicProblem:
    """`support` gives the largest y·c over the set, whose sums must all be 1."""

    def __init__(
        self,
        weights: WeightSet,
        support: Callable[[np.ndarray], float],
        system: LinearSystem,
        values: np.ndarray,
        slope: np.ndarray,
    ) -> None:
        self._set, self._support, self._system = weights, support, system
        self._values, self._slope, self._first = values, slope, support(values)
        self._cones = [c for c in (Orthant(weights), SecondOrderCones(weights)) if c.degree]
        self._degree = sum(cone.degree for cone in self._cones)

    def solve(self, size: float, accuracy: float, warm: Warm | None = None) -> Solution:
        """`size` is that of f's terms. It ends at their rounding, or this fraction of the gain."""
        with np.errstate(all="ignore"):
            cold, found = self._start(size), []

            def finishes(start: Move | None, most: int) -> bool:
                if start is None:
                    return False
                solution, is_done = self._solved(start, cold.complementarity, size, accuracy, most)
                found.append(solution)
                return is_done

            if warm is not None and finishes(self._warm_start(cold, warm), _WARM_ITERATIONS):
                return found[-1]
            if finishes(cold, _MOST_ITERATIONS):
                return found[-1]
            # Rounding can jam the iterates against a cone's edge, short of the digits that the
            # verdict needs. A start from the best of them is central again.
            curvature = self._system.diagonal if warm is None else warm.curvature
            best = min(found, key=attrgetter("error"))
            finishes(self._warm_start(cold, Warm(best.variables, curvature)), _WARM_ITERATIONS)
            return min(best, found[-1], key=attrgetter("error"))

    def _solved(
        self, at: Move, first: float, size: float, accuracy: float, most: int
    ) -> tuple[Solution, bool]:
        """Return the best iterate, and whether more iterations would not improve on it."""
        best, idle = Solution(at.step, at.y[:-1], math.inf), 0
        standing = self._standing(at.step, at.y[:-1])
        for _ in range(most):
            if (following := self._iterate(at, standing)) is None:
                break
            at, standing = following, self._standing(following.step, following.y[:-1])
            error, gain = self._error(at.step, at.y[:-1], standing)
            complementarity = at.complementarity
            stuck = not error < best.error / 2 and not complementarity > best.error / 10
            idle = idle + 1 if stuck and complementarity < _LATE * first else 0
            if error < best.error:
                best = Solution(at.step, at.y[:-1], error)
            if error <= accuracy * gain + _ROUNDING * size:
                return best, True
            if idle == _PATIENCE:
                break
        return best, best.error <= _NEARLY * size

    def _standing(self, step: np.ndarray, y: np.ndarray) -> Standing:
        system, bent = self._system, self._system.curvature(step)
        imbalance = self._slope + bent + system.transposed(y)
        return Standing(self._values + system.times(step), bent, imbalance)

    def _error(self, step: np.ndarray, y: np.ndarray, standing: Standing) -> tuple[float, float]:
        """Return the duality gap, and the model's decrease."""
        system, (pieces, bent, imbalance) = self._system, standing
        residual = np.abs(imbalance)
        residual -= _ROUNDING * (np.abs(self._slope) + system.magnitude(np.abs(y)))
        height = self._support(pieces)
        gap = abs(height - y @ pieces) + residual.clip(0) ** 2 @ (0.5 / system.diagonal)
        return float(gap), float(self._first - height - step @ (self._slope + bent / 2))

    def _start(self, size: float) -> Move:
        y = np.append(self._set.interior, 1.0)
        spread = size + self._first - float(y[:-1] @ self._values)
        slacks, mu = [cone.slacks(y) for cone in self._cones], (spread or 1.0) / self._degree
        multipliers = [mu * cone.inverse(s) for cone, s in zip(self._cones, slacks)]
        return Move(np.zeros(len(self._slope)), y, slacks, multipliers)

    def _warm_start(self, cold: Move, warm: Warm) -> Move | None:
        """Go back towards the cold start as far as the weights are from solving this problem.

        See Skajaa, Andersen and Ye (2013).
        """
        y = self._set.filled(warm.variables)
        residual = self._slope + self._system.transposed(y)
        error = abs(self._first - y @ self._values) + residual**2 @ (0.5 / warm.curvature)
        fraction = max(error / cold.complementarity, FLOAT64_EPS) ** _RETREAT
        if not fraction < _FAR:
            return None
        y = (1 - fraction) * np.append(y, 1.0) + fraction * cold.y
        slacks = [cone.slacks(y) for cone in self._cones]
        if max(c.crowding(a, b - a) for c, a, b in zip(self._cones, cold.slacks, slacks)) >= 1:
            return None
        mu = _LOOSER * fraction * cold.complementarity / self._degree
        return Move(cold.step, y, slacks, [mu * c.inverse(s) for c, s in zip(self._cones, slacks)])

    def _iterate(self, at: Move, standing: Standing) -> Move | None:
        curvature = Curvature(*np.zeros((5, len(at.y))))
        for cone, s, z in zip(self._cones, at.slacks, at.multipliers):
            cone.scale(s, z, curvature)
        compliance = Compliance(self._set, curvature)
        if not np.isfinite(compliance.roots).all():
            return None
        if (inverse := self._system.factorise(compliance)) is None:
            return None
        affine = self._newton(at, standing, compliance, inverse, None)
        gap = at.complementarity
        left = at.plus(1 / max(self._crowding(at, affine), 1), affine).complementarity
        mu = min(max(left / gap, 0), 1) ** 3 * gap / self._degree
        targets = [
            mu * cone.inverse(s) - cone.correction(ds, dz)
            for cone, s, ds, dz in zip(self._cones, at.slacks, affine.slacks, affine.multipliers)
        ]
        move = self._newton(at, standing, compliance, inverse, targets)
        crowding = self._crowding(at, move)
        return at.plus(1 / max(crowding / _TO_BOUNDARY, 1), move) if crowding < math.inf else None

    def _newton(
        self,
        at: Move,
        standing: Standing,
        compliance: Compliance,
        inverse: Inverse,
        targets: list[np.ndarray] | None,
    ) -> Move:
        """`targets` are the multipliers for slacks that stay. The predictor has none."""
        system, cones, (pieces, _, imbalance) = self._system, self._cones, standing
        for cone, target in zip(cones, targets or ()):
            pieces = pieces + cone.forces(target)[:-1]
        dy = compliance.times(pieces)
        step = inverse(-imbalance - system.transposed(dy))
        dy += compliance.times(system.times(step))
        if targets is not None:
            # One round of iterative refinement.
            change = inverse(-imbalance - system.curvature(step) - system.transposed(dy))
            step, dy = step + change, dy + compliance.times(system.times(change))
        dy = np.append(dy, 0.0)
        slacks = [cone.slacks(dy) for cone in cones]
        parts = zip(cones, targets or [np.zeros(1)] * len(cones), at.multipliers, slacks)
        return Move(step, dy, slacks, [t - z - cone.response(ds) for cone, t, z, ds in parts])

    def _crowding(self, at: Move, move: Move) -> float:
        pairs = zip(2 * self._cones, at.slacks + at.multipliers, move.slacks + move.multipliers)
        return float(np.max([cone.crowding(x, dx) for cone, x, dx in pairs]))
