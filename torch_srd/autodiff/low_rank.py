"""A positive semidefinite matrix from products with random directions, by Nyström's method.

It is exact once there are more directions than the matrix has rank, and too low otherwise. See
Frangella, Tropp and Udell (2023) for its use as a preconditioner. It needs SciPy.
"""

from __future__ import annotations

import numpy as np
from scipy.linalg import solve_triangular
from scipy.linalg.lapack import dpstrf

from .sparse import Product

_PROBES = 8  # They give a row's length to about a quarter.
_EQUILIBRATIONS = 2  # Each at least halves the digits by which the units differ (Ruiz, 2001).
_SPARE = 4  # Directions beyond the rank, which show that it has been reached.


class Sketch:
    """It works on the matrix in units in which all rows are about equally long."""

    def __init__(self, product: Product, size: int, roundoff: float) -> None:
        self._product, self._roundoff, self._rng = product, roundoff, np.random.default_rng(0)
        self._scales = np.ones(size)
        for power in (1.0, *[0.5] * _EQUILIBRATIONS):
            lengths = np.linalg.norm(self._multiplied(_PROBES)[1], axis=0)
            self._scales /= np.where(lengths > 0, lengths / (lengths.max() or 1.0), 1.0) ** power
        self._directions, self._images = self._multiplied(2 * _PROBES)
        trace = float(np.vdot(self._directions, self._images)) / (2 * _PROBES)
        squares = float(np.vdot(self._images, self._images)) / (2 * _PROBES)
        #: The squared trace over the sum of the squared entries, which the rank is never below.
        self.least_rank = trace * trace / (squares or 1.0)
        #: A guess that is free of the units.
        self.diagonal = (lengths > 0) * abs(trace) / size / self._scales**2

    def factor(self, most: int, enough: int) -> tuple[np.ndarray, bool] | None:
        """Return F with FᵀF ≈ the matrix and whether that is exact, or None if it is indefinite.

        It tries up to `most` directions, and if they are too few keeps only `enough` of them.
        """
        wanted = len(self._images)
        while True:
            if (found := self._pivoted(wanted)) is None:
                return None
            is_exact = len(found[1]) + _SPARE <= wanted
            if is_exact or wanted >= most:
                break
            wanted = min(most, int(1.5 * max(wanted, self.least_rank)))
        root, order = found
        rank = len(order) if is_exact else min(len(order), enough)
        factor = self._images[order[:rank]]
        factor = solve_triangular(root[:rank, :rank].T, factor, lower=True, check_finite=False)
        return np.divide(factor, self._scales, order="C"), is_exact

    def _pivoted(self, count: int) -> tuple[np.ndarray, np.ndarray] | None:
        """Return the Cholesky factor of the matrix between so many directions, and its pivots."""
        if (more := count - len(self._images)) > 0:
            directions, images = self._multiplied(more)
            self._directions = np.vstack([self._directions, directions])
            self._images = np.vstack([self._images, images])
        core = self._directions @ self._images.T
        # A symmetric matrix's asymmetry shows its rounding.
        noise = max(np.abs(core - core.T).max(), self._roundoff * np.abs(core).max())
        if not np.isfinite(noise):
            return None
        root, order, rank, _ = dpstrf(core, tol=count * noise)
        root, order = np.triu(root[:rank]), order - 1
        left = core[np.ix_(order[rank:], order[rank:])] - root[:, rank:].T @ root[:, rank:]
        is_semidefinite = np.abs(left).max(initial=0.0) <= 100 * count * noise
        return (root, order[:rank]) if is_semidefinite else None

    def _multiplied(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        directions = self._rng.random((count, len(self._scales)), np.float32) - 0.5
        directions *= 12**0.5
        images = self._product(directions * self._scales)
        images *= self._scales
        return directions, images
