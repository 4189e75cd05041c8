"""The linear algebra for a dense J, and B = I/ε."""

from __future__ import annotations

import numpy as np
import torch

from ...tensors import substitute
from .cones import Compliance
from .solver import Inverse

#: Fractions of the diagonal, of which the least that outweighs a matrix's rounding is added.
RIDGES = (1e-15, 1e-12, 1e-9)


class DenseSystem:
    def __init__(self, rows: np.ndarray, epsilon: float) -> None:
        self._rows, self._sizes = rows, np.abs(rows)
        self.diagonal = np.full(rows.shape[1], 1 / epsilon)

    def times(self, step: np.ndarray) -> np.ndarray:
        return self._rows @ step

    def transposed(self, weights: np.ndarray) -> np.ndarray:
        return weights @ self._rows

    def curvature(self, step: np.ndarray) -> np.ndarray:
        return self.diagonal * step

    def magnitude(self, weights: np.ndarray) -> np.ndarray:
        return weights @ self._sizes

    def factorise(self, compliance: Compliance) -> Inverse | None:
        half = self._rows * compliance.roots[:, None]
        half = projected(half, compliance.axes, compliance.damping, compliance.labels)
        half = np.vstack([half, *(update @ self._rows for update in compliance.updates)])
        matrix = half.T @ half
        np.einsum("ii->i", matrix)[:] += self.diagonal
        return _cholesky_inverse(matrix)


def projected(
    rows: np.ndarray, axes: np.ndarray, damping: np.ndarray, labels: np.ndarray
) -> np.ndarray:
    """Apply each group's I − γuuᵀ in place. Doing so first keeps RᵀR positive semidefinite."""
    (members,) = axes.nonzero()
    if not len(members):
        return rows
    if labels[members[0]] == labels[members[-1]] and np.ptp(labels[members]) == 0:
        rows -= np.outer(damping * axes, axes @ rows)
        return rows
    starts = np.diff(labels[members], prepend=-1) != 0
    sums = np.add.reduceat(axes[members, None] * rows[members], np.flatnonzero(starts))
    rows[members] -= (damping * axes)[members, None] * sums[starts.cumsum() - 1]
    return rows


def _cholesky_inverse(matrix: np.ndarray) -> Inverse | None:
    """Return None unless the symmetric matrix is positive definite. Its diagonal is changed."""
    for ridge in RIDGES:
        np.einsum("ii->i", matrix)[:] *= 1 + ridge
        root, failed = torch.linalg.cholesky_ex(torch.from_numpy(matrix).T)
        if not failed:
            break
    return None if failed else lambda right: substitute(root, torch.from_numpy(right)).numpy()
