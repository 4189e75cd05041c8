"""Chooses between the two ways to the Gram matrix: the whole Jacobian, or atoms."""

from ..problem.point import Point

_MOST_ENTRIES = 1 << 25
_LARGEST_QP = 2000
_FEW_PIECES = 16
# The layers give this many rows for little more than one.
_FEW_GROUPS = 64
# A Jacobian this small costs less than the fixed overhead of a few backward passes.
_TINY_ENTRIES = 1 << 16
# A graph with no result longer than this many vectors has no hidden layer.
_SHALLOW = 2
_MOST_QUICK_WORK = 1 << 28
# There this many rows, batched, cost as much as one pass with its trial.
_ROWS_A_PASS = 16


def jacobian_cost(point: Point) -> int:
    """The number of backward passes, by rows or by columns."""
    passes = min(len(point.values), 2 * len(point.x) + 2)
    return passes // _ROWS_A_PASS if _is_shallow(point) else passes


def jacobian_is_cheap(point: Point) -> bool:
    """Depends on sizes alone, so that one process and several start out the same way."""
    count = len(point.evaluation.values)
    entries = count * len(point.x)
    small = count <= _FEW_PIECES or entries <= _TINY_ENTRIES
    if point.evaluation.layers and count <= _FEW_GROUPS and entries <= _MOST_ENTRIES:
        return True
    return point.evaluation.has_jacobian or small


def jacobian_is_quick(point: Point) -> bool:
    """Whether exact steps are worth taking from the first. Without hidden layers more are."""
    count, size = len(point.values), len(point.x)
    modest = count * size * min(count, size) <= _MOST_QUICK_WORK
    return jacobian_is_cheap(point) or (_is_shallow(point) and modest and jacobian_fits(point))


def jacobian_is_affordable(point: Point) -> bool:
    """Whether to assemble it once a cheaper model crawls. One layer gives it in one pass."""
    return jacobian_is_quick(point) or (point.evaluation.layers == 1 and jacobian_fits(point))


def jacobian_is_within_reach(point: Point) -> bool:
    """Whether to assemble it once, to check a verdict."""
    return jacobian_is_affordable(point) or (_is_shallow(point) and jacobian_fits(point))


def jacobian_fits(point: Point) -> bool:
    count, size = len(point.values), len(point.x)
    fits = count * size <= _MOST_ENTRIES and min(count, size) <= _LARGEST_QP
    return jacobian_is_cheap(point) or (fits and point.evaluation.allows_jacobian)


def _is_shallow(point: Point) -> bool:
    longest = _SHALLOW * max(len(point.values), len(point.x))
    return point.evaluation.breadth <= longest and point.evaluation.layers <= 1
