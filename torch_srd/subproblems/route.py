"""Chooses between the two ways to the Gram matrix: the whole Jacobian, or a few gradients."""

import enum

from ..autodiff.evaluation import Evaluation
from ..limits import (
    DENSE_MATRIX,
    FEW_GROUPS,
    FEW_PIECES,
    QUICK_FACTORISATION,
    STACKED_GRADIENTS,
    TINY_JACOBIAN,
)
from ..problem.point import Point

# A graph with no result longer than this many vectors has no hidden layer.
_SHALLOW = 2
# There this many rows, batched, cost as much as one pass with its trial.
_ROWS_A_PASS = 16


class JacobianCost(enum.IntEnum):
    """How dear J is, by the first occasion on which it is worth assembling."""

    #: Always. It depends on sizes alone, so that one process and several start out the same way.
    CHEAP = enum.auto()
    #: From the default method's first step.
    QUICK = enum.auto()
    #: Once smoothed steps are slow. One layer gives it in one pass.
    AFFORDABLE = enum.auto()
    #: Once, to check a verdict.
    FOR_VERDICT = enum.auto()
    #: When nothing else makes progress.
    FITS = enum.auto()
    TOO_LARGE = enum.auto()


def jacobian_cost(point: Point) -> JacobianCost:
    evaluation, rows, size = point.evaluation, len(point.values), len(point.x)
    if _is_cheap(evaluation, size):
        return JacobianCost.CHEAP
    fits = rows * size <= STACKED_GRADIENTS and min(rows, size) <= DENSE_MATRIX
    if not (fits and evaluation.allows_jacobian):
        return JacobianCost.TOO_LARGE
    shallow = _is_shallow(point)
    if shallow and rows * size * min(rows, size) <= QUICK_FACTORISATION:
        return JacobianCost.QUICK
    if evaluation.layers == 1:
        return JacobianCost.AFFORDABLE
    return JacobianCost.FOR_VERDICT if shallow else JacobianCost.FITS


def jacobian_passes(point: Point) -> int:
    """The number of backward passes, by rows or by columns."""
    passes = min(len(point.values), 2 * len(point.x) + 2)
    return passes // _ROWS_A_PASS if _is_shallow(point) else passes


def _is_cheap(evaluation: Evaluation, size: int) -> bool:
    rows = len(evaluation.values)
    if evaluation.layers and rows <= FEW_GROUPS and rows * size <= STACKED_GRADIENTS:
        return True
    return evaluation.has_jacobian or rows <= FEW_PIECES or rows * size <= TINY_JACOBIAN


def _is_shallow(point: Point) -> bool:
    longest = _SHALLOW * max(len(point.values), len(point.x))
    return point.evaluation.breadth <= longest and point.evaluation.layers <= 1
