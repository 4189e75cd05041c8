"""The terms of an objective whose weights lie in a `ConicSet`."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ...limits import FEW_PIECES
from ...qp.conic.sets import NONE, ConicSet
from ...qp.conic.solver import ConicProblem, LinearSystem
from ..base import Objective
from .weight_set import WeightSet


class ConicTerms:
    def __init__(
        self, parts: Sequence[tuple[Objective, slice, ConicSet]], fixed: np.ndarray
    ) -> None:
        self._parts = parts
        self.set = ConicSet.product([s for _, _, s in parts], [b.start for _, b, _ in parts])
        #: The weights of the linear terms.
        self.fixed = fixed
        self.index, self.sign = self.set.index, self.set.sign
        two_sided = (self.set.lower == -self.set.upper) & (self.set.heads == NONE)
        self._least_mass = np.where(self.set.balls == NONE, self.set.upper, 1.0)[two_sided]
        self._two_sided = two_sided

    @staticmethod
    def of(parts: Sequence[tuple[Objective, slice, WeightSet | None]]) -> ConicTerms | None:
        """Return None unless there are such terms, and all others are linear or smooth."""
        fixed, conic = np.zeros(parts[-1][1].stop), []
        for term, block, weight_set in parts:
            if weight_set and not weight_set.polytope.movable.any():
                fixed[block] = weight_set.weights(weight_set.polytope.centre)
            elif (found := term._conic_set(block.stop - block.start)) is not None:
                conic.append((term, block, found))
            elif not term._curved:
                return None
        return ConicTerms(conic, fixed) if conic else None

    @property
    def in_long_sums(self) -> np.ndarray:
        """Which pieces share their total weight with many others."""
        labels = self.set.sums - NONE
        long = (labels > 0) & (np.bincount(labels)[labels] > FEW_PIECES)
        return np.bincount(self.index, long, len(self.fixed)) > 0

    def problem(self, system: LinearSystem, pieces: np.ndarray, slope: np.ndarray) -> ConicProblem:
        return ConicProblem(self.set, self.support, system, self.lift(pieces), slope)

    def lift(self, rows: np.ndarray) -> np.ndarray:
        """Turn one row, or number, for each piece into one for each variable."""
        return (rows[self.index].T * self.sign).T

    def support(self, lifted: np.ndarray) -> float:
        """Return the terms' value."""
        pieces = np.zeros(len(self.fixed))
        pieces[self.index] = self.sign * lifted
        return sum(term._value_of(pieces[block]) for term, block, _ in self._parts)

    def weights(self, variables: np.ndarray) -> np.ndarray:
        """Return the weights of these terms and of the linear ones."""
        return self.fixed + np.bincount(self.index, self.sign * variables, len(self.fixed))

    def variables(self, weights: np.ndarray) -> np.ndarray:
        """Return variables with these weights. Opposite ones may have less than their sum."""
        return np.maximum(self.lift(weights), np.minimum(self.set.lower, 0))

    @property
    def usual_mass(self) -> np.ndarray:
        """A size for each variable. A constraint's range tells nothing of its multiplier."""
        own = [np.full(len(s.index), not term._penalises_constraints) for term, _, s in self._parts]
        return self.mass(self.set.centre) * np.concatenate(own)

    def mass(self, variables: np.ndarray) -> np.ndarray:
        """Return the size of each variable before a norm's two sides cancel."""
        sizes = np.abs(variables)
        sizes[self._two_sided] = self._least_mass
        return sizes
