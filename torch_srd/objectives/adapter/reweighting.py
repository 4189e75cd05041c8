"""An objective of residuals as a weighted sum of their squares.

A norm becomes ½ Σ wᵢ cᵢ², with the weights of iteratively reweighted least squares. Any other term
becomes Σ wᵢ cᵢ, and its pieces must be sums of squares. Where a term is a maximum, its multipliers
follow Lawson's rule (1961): each is multiplied by the size of its residual.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..base import Objective
from ..extremes import MaxAbs
from ..norm import L2, RowNorms
from ..separable import L1
from .weight_set import WeightSet

_TINY = 1e-150
_NORMS = L1, L2, MaxAbs, RowNorms


class Reweighting:
    def __init__(self, parts: Sequence[tuple[Objective, slice, WeightSet | None]]) -> None:
        self._parts = parts
        #: Which pieces must be sums of squares.
        self.squared = np.concatenate(
            [np.full(b.stop - b.start, not isinstance(t, _NORMS)) for t, b, _ in parts]
        )

    @property
    def applies(self) -> bool:
        return all(_has_weights(term, weight_set) for term, _, weight_set in self._parts)

    def weights(
        self, pieces: np.ndarray, last: np.ndarray | None, softness: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return w, and the multipliers to give back as `last`.

        `softness`, up to 1, keeps the weights even, so that no residual is lost from sight.
        """
        weights, multipliers = np.zeros((2, len(self.squared)))
        for term, block, weight_set in self._parts:
            values, sizes = pieces[block], np.abs(pieces[block])
            before = None if last is None else last[block]
            if isinstance(term, L2):
                weights[block] = 1 / max(term._value_of(values), _TINY)
            elif isinstance(term, (L1, RowNorms)):
                sizes = term._row_norms(values) if isinstance(term, RowNorms) else sizes
                weights[block] = 1 / sizes.clip(softness * sizes.mean() + _TINY)
            elif isinstance(term, MaxAbs):
                multipliers[block] = y = _lawson(before, sizes, np.ones(len(sizes)), softness)
                weights[block] = y / max(np.sqrt(y @ sizes**2), _TINY)
            elif weight_set is None:
                weights[block] = term._maximiser_of(values)
            elif (polytope := weight_set.polytope).movable.any():
                y = _lawson(before, np.sqrt(sizes), polytope.width, softness)
                weights[block] = multipliers[block] = y
            else:
                weights[block] = polytope.centre
        return weights, multipliers


def _has_weights(term: Objective, weight_set: WeightSet | None) -> bool:
    if isinstance(term, _NORMS):
        return True
    if weight_set is None:
        return False
    polytope = weight_set.polytope
    over_one_sum = polytope.sums == ((0, weight_set.count, 1.0),) and not polytope.lower.any()
    return over_one_sum or not polytope.movable.any()


def _lawson(
    last: np.ndarray | None, sizes: np.ndarray, caps: np.ndarray, softness: float
) -> np.ndarray:
    """Return weights that sum to 1 and stay under their caps."""
    even = caps / caps.sum()
    if last is None or not (wanted := last * sizes).sum() > 0:
        return even
    wanted = (1 - softness) * wanted / wanted.sum() + softness * even
    # The weights that are nearest to their caps reach them, and the rest share what is left.
    order = np.argsort(-wanted / caps)
    left = 1 - (caps[order].cumsum() - caps[order])
    scale = (left / wanted[order][::-1].cumsum()[::-1].clip(_TINY)).max()
    return np.minimum(scale * wanted, caps)
