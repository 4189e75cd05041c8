"""The way into the optional compiled solver."""

import warnings
from collections.abc import Callable
from functools import cache

import numpy as np

from .gram import FactoredGram, Gram
from .polytope import Polytope

# Multiplications in one call, which no signal can interrupt: a few tenths of a second.
_LONGEST_CALL = 1 << 30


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
    polytope: Polytope,
    y: np.ndarray,
    max_pivots: int,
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
        if kernel(*problem, *region, y, min(at_once, max_pivots - done)):
            return True
    return False
