"""BFGS for nonsmooth functions, after Lewis and Overton (2013)."""

import math

import numpy as np
from scipy.linalg.blas import dger

from ..problems import Problem
from .scalar import Oracle

_ARMIJO = 1e-4
_WOLFE = 0.5
_MAX_TRIALS = 100


def bfgs(problem: Problem) -> None:
    """Run full-matrix BFGS with a weak Wolfe search, until rounding error defeats the search."""
    oracle, x = Oracle(problem), problem.start.numpy()
    value, gradient = oracle.value_and_gradient(x)
    # The inverse Hessian is kept as JJᵀ, after Brodlie, Gourlay and Greenstadt. Updated directly,
    # it turns indefinite near an accuracy of 1e-10. Fortran order lets BLAS work in place.
    factor, first = np.eye(len(x), order="F"), True
    while True:
        reduced = -gradient.dot(factor)
        direction = factor.dot(reduced)
        slope = gradient.dot(direction)
        if not slope < 0 or (found := _weak_wolfe(oracle, x, value, direction, slope)) is None:
            return
        step, value, new_gradient = found
        s, y = step * direction, new_gradient - gradient
        x, gradient, curvature = x + s, new_gradient, s.dot(y)
        if not curvature > 0:
            return
        if first:
            # Shanno and Phua's scaling, so that the unit step is about right from the start.
            factor *= math.sqrt(curvature / y.dot(y))
            first = False
        partner = reduced / math.sqrt(curvature * reduced.dot(reduced)) - y.dot(factor) / curvature
        factor = dger(1.0, s, partner, a=factor, overwrite_a=True)


def _weak_wolfe(
    oracle: Oracle, x: np.ndarray, value: float, direction: np.ndarray, slope: float
) -> tuple[float, float, np.ndarray] | None:
    """Double, then bisect. Return the step with the value and gradient there, or None."""
    low, step, high = 0.0, 1.0, math.inf
    for _ in range(_MAX_TRIALS):
        trial, backward = oracle.evaluate(x + step * direction)
        if trial < value + _ARMIJO * step * slope:
            gradient = backward()
            if gradient.dot(direction) >= _WOLFE * slope:
                return step, trial, gradient
            low = step
        else:
            high = step
        step = 2 * low if high == math.inf else (low + high) / 2
    return None
