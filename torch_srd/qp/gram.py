"""The two forms of the Gram matrix K, behind the few operations that the solvers need."""

from __future__ import annotations

import numpy as np


class DenseGram:
    """K itself: m x m, symmetric and positive semidefinite up to rounding, usually singular."""

    def __init__(self, matrix: np.ndarray) -> None:
        self.matrix = np.asarray(matrix, dtype=np.float64)
        if self.matrix.ndim != 2 or self.matrix.shape[0] != self.matrix.shape[1]:
            raise ValueError(f"a Gram matrix must be square, got shape {self.matrix.shape}.")
        self.norms = np.sqrt(np.abs(self.matrix.diagonal()))
        self.max_rank = len(self.matrix)

    def times(self, y: np.ndarray) -> np.ndarray:
        return self.matrix.dot(y)

    def block(self, rows: np.ndarray) -> np.ndarray:
        """A new array with these rows and columns of K."""
        return self.matrix.take(rows, 0).take(rows, 1)

    def restrict(self, rows: np.ndarray) -> DenseGram:
        return DenseGram(self.block(rows))


class FactoredGram:
    """K = Z Zᵀ for a tall m x r factor Z. Only small blocks of K are ever formed."""

    def __init__(self, factor: np.ndarray) -> None:
        self.factor = np.asarray(factor, dtype=np.float64)
        if self.factor.ndim != 2:
            raise ValueError(f"a Gram factor must be a matrix, got shape {self.factor.shape}.")
        self.norms = np.sqrt(np.einsum("ij,ij->i", self.factor, self.factor))
        self.max_rank = min(self.factor.shape)

    def times(self, y: np.ndarray) -> np.ndarray:
        return self.factor.dot(y.dot(self.factor))

    def block(self, rows: np.ndarray) -> np.ndarray:
        """A new array with these rows and columns of K."""
        part = self.factor[rows]
        return part.dot(part.T)

    def restrict(self, rows: np.ndarray) -> FactoredGram:
        return FactoredGram(self.factor[rows])


Gram = DenseGram | FactoredGram
