"""A sparse matrix from a number of products that does not grow with its size. It needs SciPy.

A round puts the columns in buckets by their remainder under a prime, and multiplies by each bucket,
as Curtis, Powell and Reid did (1974). It then does so again for each digit of the columns'
quotients, with every column scaled by a power of two that stands for its digit. Such scaling is
exact. So where a row has one entry in a bucket, the ratios of the products spell out its column.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from ..tensors import patternless

#: Takes directions as rows, and returns the matrix times each, as rows.
Product = Callable[[np.ndarray], np.ndarray]

_BASE = 64  # A digit is a sign and one of 32 exponents, which leaves room in float32's range.
_SCALES = np.ldexp(np.tile([1.0, -1.0], _BASE // 2), np.arange(_BASE) // 2 - _BASE // 4)
_SAMPLED = 5  # The columns that show which rows are dense.
_MOST_BUCKETS = 256  # A round with more costs a thousand products.
_BLOCK = 1 << 20  # The entries of the products that are held at a time.


class Entries(NamedTuple):
    #: Each one's row times the number of columns, plus its column.
    places: np.ndarray
    values: np.ndarray

    def joined(self, others: list[Entries]) -> Entries:
        places, values = map(np.concatenate, zip(self, *others))
        places, firsts = np.unique(places, return_index=True)
        return Entries(places, values[firsts])

    def matrix(self, count: int, size: int) -> csr_array:
        rows, columns = np.divmod(self.places, size)
        return csr_array((self.values, columns, rows.searchsorted(range(count + 1))), (count, size))


def read_sparse(product: Product, size: int, roundoff: float) -> tuple[csr_array, np.ndarray]:
    """Return the matrix without the rows that are cheaper to read singly, and which those are."""
    # Uneven directions, or the entries of a difference would cancel.
    uneven, probes = patternless(size), np.zeros((_SAMPLED + 1, size))
    probes[range(_SAMPLED), np.random.default_rng(0).integers(size, size=_SAMPLED)] = 1
    probes[-1] = uneven
    *columns, whole = product(probes)
    count, hits = len(whole), np.count_nonzero(columns, axis=0)
    dense = hits > _SAMPLED / 2
    pending = ~dense & (whole != 0)
    found = Entries(np.zeros(0, np.int64), np.zeros(0))
    buckets = _prime_from(hits[pending].sum() * size / _SAMPLED / max(pending.sum(), 1))
    while buckets <= _MOST_BUCKETS and buckets * (1 + _digits(size, buckets)) < pending.sum():
        news, crowded = _round(product, uneven, buckets, pending, roundoff)
        found, pending = found.joined(news), crowded > 0
        if pending.any():
            # Other rounds may have found what shares a bucket in this one.
            known = found.matrix(count, size)
            pending &= np.abs(whole - known @ uneven) > 16 * roundoff * (abs(known) @ uneven)
        is_narrow = crowded.sum() > sum(len(each.places) for each in news)
        buckets = _prime_from(2 * buckets if is_narrow else buckets + 1)
    unread = dense | pending
    kept = ~unread[found.places // size]
    return Entries(found.places[kept], found.values[kept]).matrix(count, size), unread


def _round(
    product: Product, uneven: np.ndarray, buckets: int, pending: np.ndarray, roundoff: float
) -> tuple[list[Entries], np.ndarray]:
    """Return the entries that are alone in a bucket, and how many of each row's hold several."""
    size, digits = len(uneven), _digits(len(uneven), buckets)
    quotients, remainders = np.divmod(np.arange(size), buckets)
    powers = _BASE ** np.arange(digits)[:, None]
    scaled = uneven * np.vstack([np.ones(size), _SCALES[quotients // powers % _BASE]])
    rows, found, crowded = np.flatnonzero(pending), [], np.zeros(len(pending))
    blocks = math.ceil(buckets * (1 + digits) * max(size, len(pending)) / _BLOCK)
    for block in np.array_split(np.arange(buckets), min(blocks, buckets)):
        directions = scaled[:, None] * (remainders == block[:, None])
        answers = product(directions.reshape(-1, size))[:, rows].reshape(1 + digits, -1)
        cells = np.flatnonzero(answers.any(axis=0))
        plain, row, bucket = answers[0, cells], rows[cells % len(rows)], block[cells // len(rows)]
        with np.errstate(all="ignore"):
            ratios = answers[1:, cells] / plain
            exponents = np.frexp(ratios * math.sqrt(2))[1] - 1
            spelled = (2 * (exponents + _BASE // 4) + (ratios < 0)).clip(0, _BASE - 1)
            alone = (np.abs(ratios / _SCALES[spelled] - 1) <= 16 * roundoff).all(axis=0)
        column = (spelled * powers).sum(axis=0) * buckets + bucket
        alone &= column < size
        column = column[alone]
        found.append(Entries(row[alone] * size + column, plain[alone] / uneven[column]))
        crowded += np.bincount(row[~alone], minlength=len(pending))
    return found, crowded


def _digits(size: int, buckets: int) -> int:
    return len(np.base_repr((size - 1) // buckets, 2)[:: int(math.log2(_BASE))])


def _prime_from(least: float) -> int:
    """A grid's neighbours share a bucket only if its side is a multiple of their number."""
    number = max(math.ceil(least), 1)
    while any(number % divisor == 0 for divisor in range(2, math.isqrt(number) + 1)):
        number += 1
    return number
