"""The linear algebra for a J and a B that may be sparse, dense, or in part either.

The matrix B + JᵀPJ is a sparse one plus the squares of some dense vectors. If those are few,
Woodbury's formula takes them in. Otherwise the whole matrix is made dense. It needs SciPy.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from ...limits import STACKED_GRADIENTS
from ..weight_set import NONE
from .cones import Compliance
from .dense import RIDGES, projected
from .factorisation import SPARSE_COST, Factoriser, Matrix, conjugate_gradients, woodbury
from .solver import Inverse

_PRODUCTS = 1000  # A dense vector's entry costs this many operations in an iteration's products.
_OVERHEAD = 10**7  # And any use of sparse matrices costs this many.
_ACCURACY = 1e-4  # Of a solve by conjugate gradients. The interior-point method refines it.


@dataclass(frozen=True, eq=False)
class Hessian:
    """B = `scale` · (`matrix` + `factor`ᵀ `factor`) + diag(`shift`).

    If there is a `product`, it multiplies by the true matrix that the bracket stands for.
    """

    matrix: Matrix
    factor: np.ndarray
    shift: np.ndarray
    product: Callable[[np.ndarray], np.ndarray] | None = None
    scale: float = 1.0

    @staticmethod
    def of(matrix: Matrix) -> Hessian:
        return Hessian(matrix, np.zeros((0, matrix.shape[0])), np.zeros(matrix.shape[0]))

    @property
    def is_sparse(self) -> bool:
        return not (len(self.factor) or isinstance(self.matrix, np.ndarray))

    @cached_property
    def diagonal(self) -> np.ndarray:
        squares = np.einsum("ij,ij->j", self.factor, self.factor)
        return self.scale * (self.matrix.diagonal() + squares) + self.shift

    @cached_property
    def _is_diagonal(self) -> bool:
        if not self.is_sparse or self.product is not None:
            return False
        return bool(np.count_nonzero(self.matrix.data) == np.count_nonzero(self.matrix.diagonal()))

    def plus(self, diagonal: np.ndarray) -> Hessian:
        return replace(self, shift=self.shift + diagonal)

    def over(self, epsilon: float) -> Hessian:
        return replace(self, shift=self.shift / epsilon, scale=self.scale / epsilon)

    def times(self, step: np.ndarray) -> np.ndarray:
        if self._is_diagonal:
            return self.diagonal * step
        if self.product is not None:
            return self.scale * self.product(step[None])[0] + self.shift * step
        image = self.matrix @ step
        if len(self.factor):
            image += (self.factor @ step) @ self.factor
        return self.scale * image + self.shift * step

    def is_definite(self) -> bool:
        """Whether it is so without the `factor`."""
        matrix = self.scale * self.matrix
        return Factoriser().inverse(matrix, self.shift, (0.0,)) is not None

    def solve(self, right: np.ndarray) -> np.ndarray | None:
        """Return None if the answer would be in doubt."""
        inverse, is_accurate = self.inverse_with(Factoriser(), None, self.factor[:0], 0)
        if inverse is None or is_accurate:
            return inverse and inverse(right)
        solution, is_solved = conjugate_gradients(self.times, inverse, right, _ACCURACY)
        return solution if is_solved else None

    def inverse_with(
        self, factoriser: Factoriser, sparse: csr_array | None, rows: np.ndarray, plus: int
    ) -> tuple[Inverse | None, bool]:
        """Add a sparse matrix and some squares, as for `woodbury`."""
        matrix, size = self.matrix, len(self.shift)
        if self._is_diagonal and sparse is not None and not (len(rows) or factoriser.fills):
            return factoriser.inverse(sparse, self.diagonal), True
        if len(self.factor):
            factor = self.factor if self.scale == 1 else self.scale**0.5 * self.factor
            rows, plus = np.vstack([factor, rows]) if len(rows) else factor, plus + len(factor)
        is_full = (factoriser.fills or 2 * len(rows) > size) and size * size <= STACKED_GRADIENTS
        if is_full or isinstance(matrix, np.ndarray):
            whole = self.scale * (matrix if isinstance(matrix, np.ndarray) else matrix.toarray())
            if sparse is not None:
                whole[np.arange(size).repeat(np.diff(sparse.indptr)), sparse.indices] += sparse.data
            if plus:
                whole += rows[:plus].T @ rows[:plus]
            if plus < len(rows):
                whole -= rows[plus:].T @ rows[plus:]
            return factoriser.inverse(whole, self.shift, RIDGES), self.product is None
        matrix = matrix if self.scale == 1 else self.scale * matrix
        matrix = matrix if sparse is None else matrix + sparse if matrix.nnz else sparse
        if not len(rows):
            return factoriser.inverse(matrix, self.shift), self.product is None
        inverse, is_accurate = woodbury(factoriser, matrix, self.shift, rows, plus)
        return inverse, is_accurate and self.product is None


class Rows:
    """A matrix J. The rows at `places` are `dense`, and empty in `sparse`.

    `groups` labels the rows whose weights share a sum or a ball, and so are coupled in P.
    """

    def __init__(
        self, sparse: csr_array, dense: np.ndarray, places: np.ndarray, groups: np.ndarray
    ) -> None:
        size, lengths = sparse.shape[1], np.diff(sparse.indptr)
        is_dense = np.isin(np.arange(len(lengths)), places)
        is_dense |= _cheaper_as_vectors(lengths**2.0, size, len(places))
        is_dense |= len(lengths) * size * size <= _OVERHEAD
        labels, grouped = groups - NONE, groups != NONE
        members = np.bincount(labels)
        is_dense |= grouped & (2 * np.bincount(labels, is_dense) >= members)[labels]
        self.places, self.dense = np.flatnonzero(is_dense), dense
        if len(self.places) > len(places):
            self.dense = sparse[self.places].toarray()
            self.dense[self.places.searchsorted(places)] = dense
            lengths, kept = lengths * ~is_dense, ~is_dense.repeat(lengths)
            parts = sparse.data[kept], sparse.indices[kept], np.append(0, lengths.cumsum())
            sparse = csr_array(parts, sparse.shape)
        self._sparse, self._is_all_dense = sparse, bool(is_dense.all())
        self._dense_sizes = np.abs(self.dense)
        #: The groups whose coupling is one more dense vector, whose square is subtracted.
        self._long: list[np.ndarray] = []
        if self._is_all_dense:
            return
        self._columns = sparse.T.tocsr()
        self._sizes = abs(self._columns)
        spans = np.bincount(labels, lengths * grouped)
        is_long = _cheaper_as_vectors(members * spans**2, size, len(self.places))
        is_long |= (spans > 0) & (np.bincount(labels, is_dense) > 0)
        self._long = [labels == label for label in np.flatnonzero(is_long)]
        self._in_long = is_long[labels]
        self._gram = _SparseGram(sparse, np.where(grouped & ~self._in_long, groups, NONE))

    def times(self, step: np.ndarray) -> np.ndarray:
        if self._is_all_dense:
            return self.dense @ step
        result = self._sparse @ step
        if len(self.places):
            result[self.places] = self.dense @ step
        return result

    def transposed(self, weights: np.ndarray) -> np.ndarray:
        if self._is_all_dense:
            return weights @ self.dense
        result = self._columns @ weights
        return result + weights[self.places] @ self.dense if len(self.places) else result

    def magnitude(self, weights: np.ndarray) -> np.ndarray:
        """Return |J|ᵀ `weights`."""
        result = weights[self.places] @ self._dense_sizes
        return result if self._is_all_dense else result + self._sizes @ weights

    def gram(self, compliance: Compliance) -> tuple[csr_array | None, np.ndarray, int]:
        """Return JᵀPJ as a sparse matrix and some squares, as for `woodbury`."""
        roots, axes, damping = compliance.roots, compliance.axes, compliance.damping
        lost = (roots * axes * np.sqrt(damping * (2 - damping)) * each for each in self._long)
        others = [*map(self.transposed, compliance.updates), *map(self.transposed, lost)]
        vectors, places = self.dense, self.places
        if len(places):
            own_axes = axes[places] * ~self._in_long[places] if self._long else axes[places]
            coupling = own_axes, damping[places], compliance.labels[places]
            vectors = projected(vectors * roots[places, None], *coupling)
        vectors = np.vstack([vectors, *others]) if others else vectors
        sparse = None if self._is_all_dense else self._gram.under(compliance)
        return sparse, vectors, len(vectors) - len(self._long)


class _SparseGram:
    """JᵀPJ as HᵀH, where every row of H has the entries of its whole group."""

    def __init__(self, rows: csr_array, groups: np.ndarray) -> None:
        (count, size), self._is_coupled = rows.shape, bool((groups != NONE).any())
        rows.sum_duplicates()
        half, self._entries = rows.copy(), rows.data
        self._rows = np.arange(count).repeat(np.diff(rows.indptr))
        if self._is_coupled:
            own, labels = self._rows * size + rows.indices, groups
            labels = np.where(groups == NONE, groups.max() + 1 + np.arange(count), groups)
            slots = np.unique(labels[self._rows] * size + rows.indices)
            firsts, lasts = (slots.searchsorted((labels + end) * size) for end in (0, 1))
            starts = np.append(0, (lasts - firsts).cumsum())
            self._rows = np.arange(count).repeat(lasts - firsts)
            #: Entries of one group and column share a slot.
            self._slots = np.arange(starts[-1]) + (firsts - starts[:-1])[self._rows]
            columns, self._entries = slots[self._slots] % size, np.zeros(starts[-1])
            self._entries[(self._rows * size + columns).searchsorted(own)] = rows.data
            self._grouped = groups != NONE
            half = csr_array((self._entries.copy(), columns, starts), rows.shape)
        half.data = np.arange(float(half.nnz))
        self._half, self._transposed = half, half.T.tocsr()
        self._order = self._transposed.data.astype(int)

    def under(self, compliance: Compliance) -> csr_array:
        rows = self._rows
        entries = self._entries * compliance.roots[rows]
        if self._is_coupled:
            # Projecting first keeps the product positive semidefinite.
            axes = (compliance.axes * self._grouped)[rows]
            along = np.bincount(self._slots, axes * entries)[self._slots]
            entries -= compliance.damping[rows] * axes * along
        self._half.data, self._transposed.data = entries, entries[self._order]
        return self._transposed @ self._half


def _cheaper_as_vectors(work: np.ndarray, size: int, others: int) -> np.ndarray:
    """Choose the items that become a dense vector each, and then spare their sparse `work`."""
    room = max(STACKED_GRADIENTS // size - others, 0)
    dearest = np.flatnonzero(SPARSE_COST * work > size * _PRODUCTS)
    dearest = dearest[np.argsort(-work[dearest], kind="stable")[:room]]
    counts = others + np.arange(len(dearest) + 1.0)
    dense = size * counts * (_PRODUCTS + np.minimum(counts, size))
    chosen = np.zeros(len(work), bool)
    chosen[dearest[: (dense - SPARSE_COST * np.append(0, work[dearest].cumsum())).argmin()]] = True
    return chosen


class SparseSystem:
    def __init__(self, rows: Rows, hessian: Hessian) -> None:
        self._rows, self._hessian, self._factoriser = rows, hessian, Factoriser()
        self.times, self.transposed, self.magnitude = rows.times, rows.transposed, rows.magnitude
        self.curvature, self.diagonal = hessian.times, hessian.diagonal

    def factorise(self, compliance: Compliance) -> Inverse | None:
        parts = self._rows.gram(compliance)
        inverse, is_accurate = self._hessian.inverse_with(self._factoriser, *parts)
        if inverse is None or is_accurate:
            return inverse

        def times(step: np.ndarray) -> np.ndarray:
            return self.curvature(step) + self.transposed(compliance.times(self.times(step)))

        return lambda right: conjugate_gradients(times, inverse, right, _ACCURACY)[0]
