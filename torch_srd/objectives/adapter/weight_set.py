"""The feasible weights of an objective whose subproblem is a QP."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...qp import Polytope
from ...qp.conic.sets import ConicSet


@dataclass(frozen=True)
class WeightSet:
    """Y as the image of a polytope: variable j adds `sign[j]` times itself to weight `index[j]`.

    The image lets `MaxAbs` write its l1 ball as a simplex over both signs of each piece.
    Without `index` and `sign`, Y is the polytope itself.
    """

    polytope: Polytope
    count: int
    index: np.ndarray | None = None
    sign: np.ndarray | None = None

    @staticmethod
    def box(count: int, lower: float, upper: float, total: float | None = None) -> WeightSet:
        sums = () if total is None else ((0, count, total),)
        return WeightSet(Polytope(np.full(count, lower), np.full(count, upper), sums), count)

    @staticmethod
    def product(sets: Sequence[WeightSet]) -> WeightSet:
        polytope = Polytope.product([each.polytope for each in sets])
        starts = np.cumsum([0, *(each.count for each in sets)])
        if all(each.index is None for each in sets):
            return WeightSet(polytope, int(starts[-1]))
        index = [np.arange(each.count) if each.index is None else each.index for each in sets]
        sign = [np.ones(each.count) if each.sign is None else each.sign for each in sets]
        shifted = [part + start for part, start in zip(index, starts)]
        return WeightSet(polytope, int(starts[-1]), np.concatenate(shifted), np.concatenate(sign))

    def as_conic(self) -> ConicSet | None:
        plain = ConicSet.of_polytope(self.polytope)
        if plain is None or self.index is None or self.sign is None:
            return plain
        return replace(plain, index=self.index, sign=self.sign)

    def lift(self, rows: np.ndarray) -> np.ndarray:
        """Turn one row (or number) for each piece into one for each variable."""
        if self.index is None:
            return rows
        return (rows[self.index].T * self.sign).T

    def lift_gram(self, gram: np.ndarray) -> np.ndarray:
        if self.index is None or self.sign is None:
            return gram
        lifted = (gram.take(self.index, axis=1) * self.sign).take(self.index, axis=0)
        lifted *= self.sign[:, None]
        return lifted

    def weights(self, variables: np.ndarray) -> np.ndarray:
        if self.index is None:
            return variables
        return np.bincount(self.index, self.sign * variables, self.count)

    def mass(self, variables: np.ndarray) -> np.ndarray:
        """Return the size of each weight before its positive and negative parts cancel."""
        sizes = np.abs(variables)
        if not self.polytope.is_simplex:
            sizes = np.maximum(sizes, -self.polytope.lower)
        return sizes if self.index is None else np.bincount(self.index, sizes, self.count)

    def variables(self, weights: np.ndarray) -> np.ndarray:
        """Return a feasible point whose image is `weights`."""
        if self.index is None:
            return weights
        polytope = self.polytope
        variables = np.maximum(self.lift(weights), polytope.lower)
        for start, stop, total in polytope.sums:
            half = (start + stop) // 2
            if self.sign is not None and self.sign[half] < 0:
                # Mass that cancelled between the two signs goes back on a pair of them.
                largest = int(np.abs(weights[self.index[start:half]]).argmax())
                missing = max(total - variables[start:stop].sum(), 0.0)
                variables[[start + largest, half + largest]] += missing / 2
        return variables
