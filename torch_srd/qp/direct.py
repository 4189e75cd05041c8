"""Solving a problem whole: pivots, and the interior-point method if a few are not enough.

The pivots are compiled if Numba is installed.
"""

import warnings
from collections.abc import Callable
from functools import cache

import numpy as np

from .active_set import MAX_REPEATS, pivot
from .gram import FactoredGram, Gram
from .interior_point import nearly_solve
from .simplex_active_set import pivot_on_simplex
from .weight_set import WeightSet

# About as many pivots as cost one run of the interior-point method.
_PATIENCE = 20
_SIMPLEX_PATIENCE = 60
_COMPILED_WORK = 10_000_000  # The same in compiled multiplications.
_CALL_WORK = 1000  # Those that any one pivot is worth.
# Each cycle of the pivots costs accuracy. After so many, the interior-point method does better.
_FEW_REPEATS = 6
# Multiplications in one call, which no signal can interrupt: a few tenths of a second.
_LONGEST_CALL = 1 << 30


def solve_directly(
    gram: Gram,
    values: np.ndarray,
    epsilon: float,
    polytope: WeightSet,
    start: np.ndarray,
    compiled: bool,
) -> np.ndarray:
    """The maximiser, from the feasible `start`."""
    y = start.copy()
    problem = gram, values, epsilon, polytope, y
    if compiled:
        patience = max(_COMPILED_WORK // (_CALL_WORK + len(y) * gram.max_rank), gram.max_rank // 2)
        solved = pivot_compiled(*problem, max(patience, _PATIENCE), _FEW_REPEATS)
    elif polytope.is_simplex and np.count_nonzero(y) <= 2 * gram.max_rank + 8:
        solved = pivot_on_simplex(gram, values, epsilon, y, _SIMPLEX_PATIENCE)
    else:
        solved = pivot(*problem, _PATIENCE)
    if solved:
        return y / np.add.reduce(y) if polytope.is_simplex else polytope.repair(y)
    kept = polytope.movable.nonzero()[0]
    if len(kept):
        y[kept] = nearly_solve(*subproblem(*problem, kept))
    if not (compiled and pivot_compiled(*problem, 200 + 20 * len(y))):
        pivot(*problem, 200 + 20 * len(y))
    return polytope.repair(y)


def subproblem(
    gram: Gram,
    values: np.ndarray,
    epsilon: float,
    polytope: WeightSet,
    y: np.ndarray,
    kept: np.ndarray,
) -> tuple[Gram, np.ndarray, float, WeightSet]:
    """The problem in the variables `kept` (sorted indices), when the others stay as in `y`."""
    others = y.copy()
    others[kept] = 0.0
    part = polytope.restrict(kept, y)
    values, part_gram = values[kept], gram.restrict(kept)
    for start, stop, _ in part.sums:
        # A shift leaves the maximiser alone, and keeps near-ties through the subtraction below.
        values[start:stop] -= values[start + y[kept[start:stop]].argmax()]
    return part_gram, values - epsilon * gram.times(others)[kept], epsilon, part


@cache
def load_kernel() -> Callable[..., bool] | None:
    """Return None without a Numba that compiles."""
    try:
        import numba

        if numba.config.DISABLE_JIT:
            return None
        from .kernel import pivot
    except ImportError:
        return None
    except Exception as error:  # A broken install fails in many ways, and NumPy can do the work.
        warnings.warn(f"Numba is not used, because it failed with {error!r}.", stacklevel=2)
        return None
    return pivot


def pivot_compiled(
    gram: Gram,
    values: np.ndarray,
    epsilon: float,
    polytope: WeightSet,
    y: np.ndarray,
    max_pivots: int,
    max_repeats: int = MAX_REPEATS,
) -> bool:
    """Improve the feasible `y` in place, and say whether it is now optimal."""
    kernel, factored = load_kernel(), isinstance(gram, FactoredGram)
    assert kernel is not None
    if isinstance(gram, FactoredGram):
        matrix = np.ascontiguousarray(gram.factor)
    else:
        matrix = np.ascontiguousarray(gram.matrix.T if gram.matrix.flags.fnc else gram.matrix)
    problem = matrix, factored, gram.norms, np.ascontiguousarray(values), epsilon
    region = polytope.lower, polytope.upper, polytope.range_of, polytope.totals
    at_once = max(_LONGEST_CALL // (2 * matrix.size + 1), 20)
    for done in range(0, max_pivots, at_once):
        if kernel(*problem, *region, y, min(at_once, max_pivots - done), max_repeats):
            return True
    return False
