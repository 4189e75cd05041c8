"""Chooses between the two ways to the Gram matrix: the whole Jacobian, or atoms."""

from ..problem.point import Point

_MOST_ENTRIES = 1 << 25
_LARGEST_QP = 2000
_FEW_PIECES = 16
# The layers give this many rows for little more than one.
_FEW_GROUPS = 64
# A Jacobian this small costs less than the fixed overhead of a few backward passes.
_TINY_ENTRIES = 1 << 16


def jacobian_cost(point: Point) -> int:
    """The number of backward passes, by rows or by columns."""
    return min(len(point.values), 2 * len(point.x) + 2)


def jacobian_is_cheap(point: Point) -> bool:
    """Depends on sizes alone, so that one process and several start out the same way."""
    count = len(point.evaluation.values)
    entries = count * len(point.x)
    small = count <= _FEW_PIECES or entries <= _TINY_ENTRIES
    if point.evaluation.layers and count <= _FEW_GROUPS and entries <= _MOST_ENTRIES:
        return True
    return point.evaluation.has_jacobian or small


def jacobian_fits(point: Point) -> bool:
    count, size = len(point.values), len(point.x)
    fits = count * size <= _MOST_ENTRIES and min(count, size) <= _LARGEST_QP
    return jacobian_is_cheap(point) or (fits and point.evaluation.allows_jacobian)
