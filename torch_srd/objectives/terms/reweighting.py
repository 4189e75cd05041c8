"""An objective of residuals as a weighted sum of their squares.

A norm becomes ½ Σ wᵢ cᵢ², with the weights of iteratively reweighted least squares. Any other term
becomes Σ wᵢ cᵢ, and its pieces must be sums of squares. Where a term is a maximum, its multipliers
follow Lawson's rule (1961): each is multiplied by the size of its residual.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..extremes import LargestMagnitude
from ..norm import Norm, RowNorms
from ..separable import Magnitudes
from .base import Term

_TINY = 1e-150
_NORMS = Magnitudes, Norm, LargestMagnitude, RowNorms


def can_reweight(term: Term) -> bool:
    if isinstance(term, _NORMS):
        return True
    if (polytope := term.polytope) is None:
        return False
    over_one_sum = polytope.sums == ((0, term.size, 1.0),) and not polytope.lower.any()
    return over_one_sum or polytope.is_point


class Reweighting:
    def __init__(self, blocks: Sequence[tuple[Term, slice]]) -> None:
        self._blocks = blocks
        #: Which pieces must be sums of squares.
        self.squared = np.concatenate(
            [np.full(term.size, not isinstance(term, _NORMS)) for term, _ in blocks]
        )

    def weights(
        self, pieces: np.ndarray, last: np.ndarray | None, softness: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return w, and the multipliers to give back as `last`.

        `softness`, up to 1, keeps the weights even, so that no residual is lost from sight.
        """
        weights, multipliers = np.zeros((2, len(self.squared)))
        for term, block in self._blocks:
            values, sizes = pieces[block], np.abs(pieces[block])
            before = None if last is None else last[block]
            if isinstance(term, Norm):
                weights[block] = 1 / max(term.value(values), _TINY)
            elif isinstance(term, (Magnitudes, RowNorms)):
                sizes = term.row_norms(values) if isinstance(term, RowNorms) else sizes
                weights[block] = 1 / sizes.clip(softness * sizes.mean() + _TINY)
            elif isinstance(term, LargestMagnitude):
                multipliers[block] = y = _lawson(before, sizes, np.ones(len(sizes)), softness)
                weights[block] = y / max(np.sqrt(y @ sizes**2), _TINY)
            elif (polytope := term.polytope) is None:
                weights[block] = term.maximiser(values)
            elif not polytope.is_point:
                y = _lawson(before, np.sqrt(_lifted(values)), polytope.width, softness)
                weights[block] = multipliers[block] = y
            else:
                weights[block] = polytope.centre
        return weights, multipliers


def _lifted(pieces: np.ndarray) -> np.ndarray:
    """Squares less a constant may be negative, and must keep their order."""
    return pieces if pieces.min() >= 0 else pieces - pieces.min() + np.ptp(pieces)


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
