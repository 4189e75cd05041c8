"""A sparse matrix from few products with it, as Curtis, Powell and Reid showed (1974).

It needs SciPy.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
from scipy.sparse import csr_array

from ..limits import SPARSE_ROW
from ..tensors import patternless

#: Takes directions as rows, and returns the matrix times each, as rows.
Product = Callable[[np.ndarray], np.ndarray]


def read_sparse(product: Product, size: int) -> tuple[csr_array, np.ndarray]:
    """Return the matrix without its dense rows, and which those are."""
    rows, columns, dense = _candidates(product, size)
    entries = np.zeros(0)
    if len(rows):
        colours = _colours(rows, columns, size)
        entries = product(_indicators(colours))[colours[columns], rows]
    kept = entries != 0
    return csr_array((entries[kept], (rows[kept], columns[kept])), (len(dense), size)), dense


def _indicators(labels: np.ndarray) -> np.ndarray:
    return 1.0 * (labels == np.arange(labels.max() + 1)[:, None])


def _candidates(product: Product, size: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return places that include all that are not zero, from about 2√n products.

    A column is named by its quotient and its remainder under √n. A row can have an entry in it only
    if it answers to both.
    """
    width = math.isqrt(size) + 1
    quotients, remainders = np.divmod(np.arange(size), width)
    # Uneven directions, or the entries of a difference would cancel.
    answers = product(np.vstack([*map(_indicators, (quotients, remainders))]) * patternless(size))
    coarse, fine = (answers[:-width] != 0).T, (answers[-width:] != 0).T
    dense = (fine.sum(axis=1) >= min(SPARSE_ROW + 1, width)) | (coarse.sum(axis=1) > SPARSE_ROW)
    rows, quotient = np.nonzero(coarse & ~dense[:, None])
    pair, remainder = np.nonzero(fine[rows])
    columns = quotient[pair] * width + remainder
    return rows[pair][columns < size], columns[columns < size], dense


def _colours(rows: np.ndarray, columns: np.ndarray, size: int) -> np.ndarray:
    """Colour the columns greedily, so that no row has two of one colour."""
    order = np.argsort(columns, kind="stable")
    starts, members = (
        columns[order].searchsorted(np.arange(size + 1)).tolist(),
        rows[order].tolist(),
    )
    # For each row, a bit for each colour that it has.
    used, colours = [0] * (int(rows.max()) + 1), []
    for start, stop in zip(starts, starts[1:]):
        taken = 0
        for row in members[start:stop]:
            taken |= used[row]
        bit = ~taken & (taken + 1)
        for row in members[start:stop]:
            used[row] |= bit
        colours.append(bit.bit_length() - 1)
    return np.array(colours)
