"""Solves with a positive definite matrix that is sparse or dense but for a few squares.

It needs SciPy.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from scipy.linalg.lapack import dgetrf, dgetrs, dpbtrf, dpbtrs, dpotrf, dpotrs
from scipy.sparse import csc_array, csr_array
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import splu

from ...limits import STACKED_GRADIENTS
from .dense import RIDGES
from .solver import Inverse

Matrix: TypeAlias = csr_array | np.ndarray
#: An operation on a sparse matrix's entries takes as long as this many in a dense product.
SPARSE_COST = 100
_BAND = 4  # A band counts as narrow up to twice the width of a square grid's.
_FULL = 0.15  # SuperLU is slower than dense Cholesky once its factors are this full.
# Woodbury's formula loses the digits by which the squares outweigh the rest of the diagonal.
_HARMLESS, _MOST_OUTWEIGHED = 1e7, 1e12
_MOST_ITERATIONS = 200


class Factoriser:
    """For matrices of one pattern. It remembers the way that suited the last."""

    def __init__(self) -> None:
        self._places: np.ndarray | None = None
        #: Whether sparse factors have turned out nearly full.
        self.fills = False

    def inverse(
        self, matrix: Matrix, shift: np.ndarray, ridges: tuple[float, ...] = RIDGES
    ) -> Inverse | None:
        """Return None unless it is positive definite, with `shift` added to its diagonal.

        A dense matrix is changed. A solver takes a vector, or vectors as rows.
        """
        if isinstance(matrix, np.ndarray):
            return _by_lapack(matrix.T, np.einsum("ii->i", matrix), shift, dpotrf, dpotrs, ridges)
        size = len(shift)
        rows, columns = np.arange(size).repeat(np.diff(matrix.indptr)), matrix.indices
        if not (width := (columns - rows).max(initial=0)):
            diagonal = shift + np.bincount(rows, matrix.data, size)
            return (lambda right: right / diagonal) if (diagonal > 0).all() else None
        if _is_narrow(width, size):
            return _banded(rows, columns, matrix.data, shift, ridges)
        if self._places is None:
            self._places = reverse_cuthill_mckee(_as_columns(matrix), True).argsort()
        places = self._places
        if _is_narrow((places[columns] - places[rows]).max(), size):
            order = places.argsort()
            solve = _banded(places[rows], places[columns], matrix.data, shift[order], ridges)
            return solve and (lambda right: solve(right[..., order])[..., places])
        return self._by_superlu(matrix, shift, ridges)

    def _by_superlu(
        self, rows: csr_array, shift: np.ndarray, ridges: tuple[float, ...]
    ) -> Inverse | None:
        matrix = _as_columns(rows + diagonal_matrix(shift))
        if not (matrix.diagonal() > 0).all():
            return None
        for ridge in ridges:
            matrix.setdiag(matrix.diagonal() * (1 + ridge))
            try:
                factors = splu(matrix, "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True})
            except RuntimeError:
                continue
            self.fills = _FULL * len(shift) ** 2 < factors.nnz
            # At a zero pivot SuperLU swaps rows. Then U's diagonal says nothing of the eigenvalues.
            if np.array_equal(factors.perm_r, factors.perm_c) and (factors.U.diagonal() > 0).all():
                break
        else:
            return None
        return lambda right: factors.solve(right.T).T


def diagonal_matrix(diagonal: np.ndarray) -> csr_array:
    places = np.arange(len(diagonal) + 1)
    return csr_array((diagonal, places[:-1], places), (len(diagonal),) * 2)


def _is_narrow(width: int, size: int) -> bool:
    """Chains and grids have a narrow band, whose Cholesky factor is several times quicker."""
    return int(width) ** 2 <= _BAND * size and int(width) * size <= 2 * STACKED_GRADIENTS


def _as_columns(symmetric: csr_array) -> csc_array:
    # SuperLU takes 32-bit indices, and SciPy 1.11 does not convert others.
    indices, starts = (each.astype(np.intc) for each in (symmetric.indices, symmetric.indptr))
    return csc_array((symmetric.data.copy(), indices, starts), symmetric.shape)


def _banded(
    rows: np.ndarray,
    columns: np.ndarray,
    entries: np.ndarray,
    shift: np.ndarray,
    ridges: tuple[float, ...],
) -> Inverse | None:
    below = columns - rows
    bands, kept = np.zeros((below.max() + 1, len(shift)), order="F"), below >= 0
    below, rows, entries = below[kept], rows[kept], entries[kept]
    for ridge in ridges:
        # In place, since an image's band is the largest array of the whole run.
        bands[below, rows] = entries
        bands[0] = (bands[0] + shift) * (1 + ridge)
        if not dpbtrf(bands, lower=True, overwrite_ab=True)[1]:
            return lambda right: dpbtrs(bands, right.T, lower=True)[0].T
        bands[:] = 0
    return None


def _by_lapack(
    stored: np.ndarray,
    diagonal: np.ndarray,
    shift: np.ndarray,
    factorise: Any,
    solve: Any,
    ridges: tuple[float, ...],
) -> Inverse | None:
    diagonal += shift
    for ridge in ridges:
        diagonal *= 1 + ridge
        root, failed = factorise(stored, lower=True, clean=False)
        if not failed:
            break
    return None if failed else lambda right: solve(root, right.T, lower=True)[0].T


def woodbury(
    factoriser: Factoriser, matrix: csr_array, shift: np.ndarray, rows: np.ndarray, plus: int
) -> tuple[Inverse | None, bool]:
    """The squares of the first `plus` rows are added to the matrix, and the others' subtracted.

    Return a solver, and whether it is accurate. If not it still serves as a preconditioner.
    """
    diagonal, squares = matrix.diagonal() + shift, np.einsum("ij,ij->j", rows, rows)
    is_accurate = bool((squares <= _HARMLESS * diagonal).all()) and plus == len(rows)
    ridge = (squares / _MOST_OUTWEIGHED - diagonal).clip(0)
    if (inverse := factoriser.inverse(matrix, shift + ridge)) is None:
        return None, False
    images = inverse(rows)
    capacitance = rows @ images.T
    np.einsum("ii->i", capacitance)[:] += np.where(np.arange(len(rows)) < plus, 1.0, -1.0)
    units = 1 / np.sqrt(np.abs(capacitance.diagonal()).clip(1.0))
    factors, pivots, failed = dgetrf(capacitance * units * units[:, None])

    def solve(right: np.ndarray) -> np.ndarray:
        return (
            inverse(right) - (units * dgetrs(factors, pivots, units * (images @ right))[0]) @ images
        )

    return None if failed else solve, is_accurate


def conjugate_gradients(
    times: Callable[[np.ndarray], np.ndarray], inverse: Inverse, right: np.ndarray, accuracy: float
) -> tuple[np.ndarray, bool]:
    """Return the solution, and whether the residual fell to that fraction, as `inverse` sees it."""
    solution, residual, direction = np.zeros(len(right)), right, inverse(right)
    first = size = float(residual @ direction)
    for _ in range(_MOST_ITERATIONS):
        if not size > accuracy * accuracy * first:
            break
        image = times(direction)
        if not (curvature := float(direction @ image)) > 0:
            break
        solution += size / curvature * direction
        residual = residual - size / curvature * image
        preconditioned, before = inverse(residual), size
        size = float(residual @ preconditioned)
        direction = preconditioned + size / before * direction
    return solution, abs(size) <= accuracy * accuracy * first
