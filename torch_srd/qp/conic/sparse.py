"""The linear algebra for a sparse J. It needs SciPy."""

from __future__ import annotations

from typing import Any, TypeAlias

import numpy as np
from scipy.linalg.lapack import dpbtrf, dpbtrs, dpotrf, dpotrs
from scipy.sparse import csc_array, csr_array, dia_array
from scipy.sparse.linalg import splu

from ...limits import SPARSE_ROW
from .cones import Compliance
from .dense import RIDGES
from .solver import Inverse

Matrix: TypeAlias = csr_array | np.ndarray
_BAND = 4  # A band counts as narrow up to twice the width of a square grid's.


def definite_inverse(matrix: Matrix, ridges: tuple[float, ...] = RIDGES) -> Inverse | None:
    """Return None unless the symmetric matrix is positive definite. It may be changed."""
    if isinstance(matrix, np.ndarray):
        return _by_lapack(matrix.T, np.einsum("ii->i", matrix), dpotrf, dpotrs, ridges)
    size = matrix.shape[0]
    below = matrix.indices - np.arange(size).repeat(np.diff(matrix.indptr))
    if (width := below.max(initial=0) + 1) ** 2 <= _BAND * size:
        # Chains and grids have a narrow band, whose Cholesky factor is several times quicker.
        bands, kept = np.zeros((width, size), order="F"), below >= 0
        bands[below[kept], (matrix.indices - below)[kept]] = matrix.data[kept]
        return _by_lapack(bands, bands[0], dpbtrf, dpbtrs, ridges)
    return _by_superlu(matrix, ridges)


def _by_superlu(rows: csr_array, ridges: tuple[float, ...]) -> Inverse | None:
    if not (rows.diagonal() > 0).all():
        return None
    rows.sum_duplicates()  # SuperLU would sort the entries, which it shares with `rows`.
    # SuperLU takes 32-bit indices, and SciPy 1.11 does not convert others.
    indices, starts = (each.astype(np.intc) for each in (rows.indices, rows.indptr))
    matrix = csc_array((rows.data, indices, starts), rows.shape)
    for ridge in ridges:
        matrix.setdiag(matrix.diagonal() * (1 + ridge))
        try:
            factors = splu(matrix, "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True})
        except RuntimeError:
            continue
        # At a zero pivot SuperLU swaps rows, and then U's diagonal says nothing of the eigenvalues.
        symmetric = np.array_equal(factors.perm_r, factors.perm_c)
        if symmetric and (factors.U.diagonal() > 0).all():
            return factors.solve
    return None


def _by_lapack(
    stored: np.ndarray, diagonal: np.ndarray, factorise: Any, solve: Any, ridges: tuple[float, ...]
) -> Inverse | None:
    for ridge in ridges:
        diagonal *= 1 + ridge
        root, failed = factorise(stored, lower=True)
        if not failed:
            break
    return None if failed else lambda right: solve(root, right, lower=True)[0]


def plus_diagonal(matrix: Matrix, diagonal: np.ndarray) -> Matrix:
    if isinstance(matrix, np.ndarray):
        return matrix + np.diag(diagonal)
    return matrix + dia_array((diagonal[None], [0]), matrix.shape)


class SparseSystem:
    """B may be sparse or dense. A few rows of J may be dense."""

    def __init__(self, rows: csr_array, curvature: Matrix) -> None:
        self._rows, self._columns, self._curvature = rows, rows.T.tocsr(), curvature
        self._sizes, self.diagonal = abs(self._columns), curvature.diagonal()
        self._lengths = np.diff(rows.indptr)
        self._dense = np.flatnonzero(self._lengths > SPARSE_ROW)

    def times(self, step: np.ndarray) -> np.ndarray:
        return self._rows @ step

    def transposed(self, weights: np.ndarray) -> np.ndarray:
        return self._columns @ weights

    def curvature(self, step: np.ndarray) -> np.ndarray:
        return self._curvature @ step

    def magnitude(self, weights: np.ndarray) -> np.ndarray:
        return self._sizes @ weights

    def factorise(self, compliance: Compliance) -> Inverse | None:
        matrix, columns, signs = self._newton_matrix(compliance)
        if isinstance(self._curvature, np.ndarray):
            whole, entries = self._curvature.copy(), matrix.tocoo()
            whole[entries.row, entries.col] += entries.data
            return definite_inverse(whole + (columns.T * signs) @ columns if len(signs) else whole)
        inverse = definite_inverse(whole := matrix + self._curvature)
        if inverse is None or not len(signs):
            return inverse
        # Woodbury's formula.
        images = inverse(columns.T)
        try:
            mixer = np.linalg.solve(np.diag(signs) + columns @ images, images.T)
        except np.linalg.LinAlgError:
            return None

        def updated(right: np.ndarray) -> np.ndarray:
            return inverse(right) - images @ (mixer @ right)

        def refined(right: np.ndarray) -> np.ndarray:
            first = updated(right)
            return first + updated(right - whole @ first - (signs * (columns @ first)) @ columns)

        return refined

    def _newton_matrix(self, compliance: Compliance) -> tuple[csr_array, np.ndarray, np.ndarray]:
        """Return JᵀPJ as a sparse matrix, and dense vectors whose squares have these signs."""
        roots, labels, damping = compliance.roots.copy(), compliance.labels, compliance.damping
        count, updates = len(roots), [(q, 1.0) for q in compliance.updates]
        axes, factors = compliance.axes.copy(), damping * (2 - damping)
        spans = np.bincount(labels, self._lengths * (axes != 0))
        for label in np.flatnonzero(spans > 4 * SPARSE_ROW):
            updates.append((roots * axes * np.sqrt(factors) * (labels == label), -1.0))
            axes[labels == label] = 0
        for row in self._dense[axes[self._dense] == 0]:
            updates.append((roots * (np.arange(count) == row), 1.0))
            roots[row] = 0
        half = self._scaled(self._rows, roots)
        if axes.any():
            # Projecting first keeps the product positive semidefinite.
            places = np.arange(count + 1)
            gather = csc_array((axes, labels, places), (count, count))
            spread = csr_array((damping * axes, labels, places), (count, count))
            half = half - spread @ (gather @ half)
        columns = np.array([self._columns @ vector for vector, _ in updates])
        return half.T.tocsr() @ half, columns, np.array([sign for _, sign in updates])

    def _scaled(self, rows: csr_array, factors: np.ndarray) -> csr_array:
        entries = rows.data * factors.repeat(self._lengths)
        scaled = csr_array((entries, rows.indices, rows.indptr), rows.shape, copy=True)
        scaled.eliminate_zeros()
        return scaled
