"""A point's Jacobian and Hessian as sparse matrices. It needs SciPy."""

from __future__ import annotations

import math

import numpy as np
from scipy.sparse import csr_array

from ..autodiff.passes import SecondOrder
from ..autodiff.sparse import read_sparse
from ..limits import FEW_PIECES, SPARSE_ROW
from ..qp.conic.sparse import Matrix, plus_diagonal
from ..tensors import patternless, to_array
from .point import Point


def sparse_derivatives(
    point: Point, index: np.ndarray, weights: np.ndarray
) -> tuple[csr_array, Matrix] | None:
    """Return J's rows at `index` and the Hessian of y·c, unless they cannot be read or are dense.

    The Hessian may be dense if it is small.
    """
    pieces, places = np.unique(index, return_inverse=True)
    weights = weights[: len(point.evaluation.values)]
    second = point.evaluation.second_order(weights)
    if second is None or (rows := _jacobian(point, second, pieces)) is None:
        return None
    dense = np.zeros(len(weights))
    dense[pieces] = weights[pieces] * (np.diff(rows.indptr) > SPARSE_ROW)
    without = point.evaluation.second_order(weights - dense) if dense.any() else second
    if without is None or (hessian := _hessian(point, without)) is None:
        return None
    # Dense rows would fill the Hessian, which pays only if it is then convex.
    may_pay = dense.any() and hessian.diagonal().min() >= 0
    if may_pay and _is_convex(point, dense, dense[pieces] @ rows):
        hessian = _hessian(point, second)
    return None if hessian is None else (rows[places], hessian)


def _is_convex(point: Point, weights: np.ndarray, gradient: np.ndarray) -> bool:
    second = point.evaluation.second_order(weights)
    return second is not None and second.hessian_times(gradient[None])[0] @ gradient > 0


def _movable(point: Point) -> np.ndarray | float:
    return 1.0 if point.function.movable is None else to_array(point.function.movable)


def _jacobian(point: Point, second: SecondOrder, index: np.ndarray) -> csr_array | None:
    size, movable = len(point.x), _movable(point)
    rows, dense = read_sparse(lambda d: second.jacobian_times(d * movable)[:, index], size)
    if dense.sum() > FEW_PIECES:
        return None
    # One more row of weights checks the rest against an ordinary backward pass.
    places = np.flatnonzero(dense)
    weights = np.zeros((len(places) + 1, len(point.values)))
    weights[range(len(places)), index[places]] = 1
    weights[-1, index] = mix = patternless(len(index)) * ~dense
    *whole, expected = to_array(point.gradients(weights))
    if not (np.abs(mix @ rows - expected) <= point.roundoff**0.5 * (mix @ abs(rows))).all():
        return None
    if not whole:
        return rows
    placed = csr_array(
        (np.ones(len(places)), (places, range(len(places)))), (len(index), len(whole))
    )
    return rows + placed @ csr_array(np.array(whole))


def _hessian(point: Point, second: SecondOrder) -> Matrix | None:
    size, movable = len(point.x), _movable(point)
    product = lambda directions: second.hessian_times(directions * movable) * movable
    hessian, dense = read_sparse(product, size)
    if dense.any():
        if not point.plan.dense_hessian:
            return None
        hessian = product(np.eye(size))
    if not math.isfinite(hessian.sum()):
        return None
    decay = point.function.decay
    hessian = (hessian + hessian.T) / 2
    return hessian if decay is None else plus_diagonal(hessian, to_array(decay))
