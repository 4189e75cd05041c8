"""A point's Jacobian and Hessian, each in the form that its structure allows. It needs SciPy."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import TypeVar, cast

import numpy as np
from scipy.sparse import csr_array

from ..autodiff.low_rank import Sketch
from ..autodiff.passes import SecondOrder
from ..autodiff.sparse import Product, read_sparse
from ..limits import STACKED_GRADIENTS
from ..qp import WeightSet
from ..qp.conic.factorisation import Factoriser, diagonal_matrix
from ..qp.conic.sparse import Hessian, Rows
from ..tensors import patternless, to_array
from .point import Point

_BLOCK = 1 << 22  # The entries of the unit vectors that are multiplied at a time.
_FLATTEST = 1e-6  # Of an eigenvalue of JᵀJ, over its diagonal.
_NEARLY_SQUARE = 1e-3  # That eigenvalue for a random matrix whose sides differ by 6%.
_SHORT_ROW = 0.1  # The fraction of its entries that are not zero.
_FEW_ROWS = 0.05  # Up to this fraction of its rows may be dense in a sparse Hessian.
# A flat spectrum's rank is a small multiple of the least that a sketch suspects. Where a few
# eigenvalues stand out, that tells nothing, so this many directions are always tried.
_MULTIPLE, _ALWAYS_TRIED = 4, 512
_PRECONDITIONER = 64  # The rank that is kept of a sketch that is not exact.
_Matrix = TypeVar("_Matrix")


def kinked_rows(point: Point, second: SecondOrder, cones: WeightSet) -> Rows | None:
    """Return J's row for each variable, unless too many are dense or autograd disagrees."""
    image = second.jacobian_times(_probe(point))[0, cones.index] * cones.sign
    read = partial(_kinked_rows, point, second, cones)
    return _unless_known(point, "rows", np.concatenate([image, cones.group_of]), read)


def _kinked_rows(point: Point, second: SecondOrder, cones: WeightSet) -> Rows | None:
    pieces, places = np.unique(cones.index, return_inverse=True)
    size, movable = len(point.x), _movable(point)
    product = lambda directions: second.jacobian_times(directions * movable)[:, pieces]
    sparse, unread = _read(point, product, len(pieces))
    if np.count_nonzero(unread[places]) > point.plan.newton.dense_rows:
        return None
    if np.count_nonzero(unread) > size:
        dense = _by_units(lambda units: product(units)[:, unread], np.arange(size), size).T
    else:
        by_rows = lambda units: to_array(point.gradients(units))
        dense = _by_units(by_rows, pieces[unread], len(point.values)).reshape(-1, size)
    (lifted,) = np.nonzero(unread[places])
    dense = dense[(unread.cumsum() - 1)[places[lifted]]] * cones.sign[lifted, None]
    if cones.image is not None and not np.array_equal(pieces, cones.index):
        sparse = sparse[places]
        sparse.data *= cones.sign.repeat(np.diff(sparse.indptr))
    rows = Rows(sparse, dense, lifted, cones.group_of)
    mix = patternless(len(places))
    weights = np.bincount(cones.index, cones.sign * mix, len(point.values))
    error = np.abs(rows.transposed(mix) - to_array(point.gradients(weights[None])[0]))
    return rows if (error <= point.roundoff**0.5 * rows.magnitude(mix)).all() else None


def are_collinear(point: Point, rows: Rows, cones: WeightSet) -> bool:
    """Whether the dense rows leave a valley too flat for normal equations, which square it."""
    dense = rows.dense[cones.sign[rows.places] > 0]
    # Short rows are bounds and penalties, which close no valley unless they bind.
    dense = dense[np.count_nonzero(dense, axis=1) > max(_SHORT_ROW * len(point.x), 1)]
    dense = dense[:, dense.any(axis=0)]
    is_tall = len(dense) >= dense.shape[1]
    for axis in (0, 1, 0)[: 2 + is_tall]:
        dense /= np.linalg.norm(dense, axis=axis, keepdims=True)
    gram = dense.T @ dense if is_tall else dense @ dense.T
    if not len(gram):
        return False
    # Even a random matrix has a flat valley if it is nearly square (Marchenko and Pastur, 1967).
    by_chance = (1 - math.sqrt((len(gram) - 1) / max(dense.shape))) ** 2
    least = max(_FLATTEST, point.roundoff**0.5) * min(by_chance / _NEARLY_SQUARE, 1)
    return Factoriser().inverse(gram, np.full(len(gram), -least), (0.0,)) is None


def hessian(point: Point, second: SecondOrder) -> Hessian | None:
    """Return that of y·c with the decay, unless it is not finite, or dense and indefinite."""
    image = second.hessian_times(_probe(point))[0]
    found = _unless_known(point, "hessian", image, partial(_hessian, point, second))
    if found is not None and found.product is not None:
        # It holds this point's graph.
        del point.function.runner.known_matrices["hessian"]
    decay = point.function.decay
    return found if found is None or decay is None else found.plus(to_array(decay))


def _unless_known(
    point: Point, name: str, image: np.ndarray, read: Callable[[], _Matrix | None]
) -> _Matrix | None:
    """Those of affine and quadratic pieces never change, as their product's very bits show."""
    known, image = point.function.runner.known_matrices, np.append(image, _probe(point))
    if not (name in known and np.array_equal(known[name][0], image)):
        known.pop(name, None)
        if (found := read()) is None:
            return None
        known[name] = image, found
    return cast("_Matrix", known[name][1])


def _probe(point: Point) -> np.ndarray:
    return patternless(len(point.x))[None] * _movable(point)


def _hessian(point: Point, second: SecondOrder) -> Hessian | None:
    size, movable = len(point.x), _movable(point)
    product = lambda directions: second.hessian_times(directions * movable) * movable
    matrix, unread = _read(point, product, size)
    (places,) = np.nonzero(unread)
    if len(places) <= min(_FEW_ROWS * size, STACKED_GRADIENTS / 8 / size):
        if len(places):
            rows = csr_array(_by_units(product, places, size))
            matrix = matrix + diagonal_matrix(np.ones(size))[:, places] @ rows
        found: Hessian | None = Hessian.of(csr_array(matrix + matrix.T) / 2)
    else:
        found = _dense(point, product)
    return found if found is not None and math.isfinite(found.matrix.sum()) else None


def _dense(point: Point, product: Product) -> Hessian | None:
    """Return it as a factor of low rank, as a whole, or else as products with a preconditioner."""
    size, plan = len(point.x), point.plan.newton
    if not plan.reads_whole:
        sketch = Sketch(product, size, point.roundoff)
        most = min(max(int(_MULTIPLE * sketch.least_rank), _ALWAYS_TRIED), plan.most_rank)
        if 1.5 * sketch.least_rank > most:
            most = 0 if plan.dense_hessian else min(_PRECONDITIONER, most)
        if (found := sketch.factor(most, _PRECONDITIONER)) is None:
            return None
        low_rank = replace(Hessian.of(csr_array((size, size))), factor=found[0])
        if found[1]:
            return low_rank
        if not plan.dense_hessian:
            rest = np.maximum(sketch.diagonal - low_rank.diagonal, sketch.diagonal / 10)
            return replace(low_rank, matrix=diagonal_matrix(rest), product=product)
    whole = _by_units(product, np.arange(size), size)
    if np.count_nonzero(whole) == np.count_nonzero(whole.diagonal()):
        return Hessian.of(diagonal_matrix(whole.diagonal()))
    whole += whole.T
    whole /= 2
    return Hessian.of(whole)


def _read(point: Point, product: Product, count: int) -> tuple[csr_array, np.ndarray]:
    if point.plan.newton.reads_whole:
        return csr_array((count, len(point.x))), np.ones(count, bool)
    return read_sparse(product, len(point.x), point.roundoff)


def _by_units(product: Product, places: np.ndarray, size: int) -> np.ndarray:
    """Multiply by the unit vectors of this size with their ones at these places."""
    step = max(_BLOCK // size, 1)
    blocks = (places[start : start + step, None] for start in range(0, len(places), step))
    images = [product(1.0 * (block == np.arange(size))) for block in blocks]
    return images[0] if len(images) == 1 else np.vstack(images or [np.zeros(0)])


def _movable(point: Point) -> np.ndarray | float:
    return 1.0 if point.function.movable is None else to_array(point.function.movable)
