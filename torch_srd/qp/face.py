"""The Newton step within one face of the polytope, which both active-set methods take."""

import math

import numpy as np

from ..tensors import FLOAT64_EPS

ROUNDING = 2 * FLOAT64_EPS

# A step that ends within rounding of a bound goes on to it, or the remainder would never vanish.
OVERSHOOT = 1 + 1e-13

# A face that comes up again means that rounding error chose the pivots. Each repeat widens the
# tolerance by this factor, so that cycles end.
WIDENING = 2.0
MAX_REPEATS = 30


def ridge_for(squares: np.ndarray, slope: np.ndarray) -> np.ndarray:
    """A ridge at the rounding level of each row, given the rows' squared norms.

    It changes nothing that the data determine, and makes a rank decision needless: along a flat
    direction the step is so long that a bound stops it.
    """
    relative = 2 * ROUNDING * math.sqrt(slope.shape[-1])
    # The last two terms keep the step finite on zero rows.
    return relative * squares + (1e-30 * np.abs(slope) + 1e-300)


def newton_step(
    hessian: np.ndarray, slope: np.ndarray, squares: np.ndarray
) -> tuple[np.ndarray, float]:
    """An ascent direction d for `slope @ d - d @ hessian @ d / 2`, and the best step along it.

    The step is 1, or infinite where rounding made the curvature negative, or 0 if there is no
    usable direction. Rows should come in order of falling `squares`, their squared norms, which
    keeps the LU factorisation stable without equilibration. `hessian` is overwritten.
    """
    ridge = ridge_for(squares, slope)
    for _ in range(3):
        hessian.flat[:: len(slope) + 1] = hessian.diagonal() + ridge
        try:
            direction = np.linalg.solve(hessian, slope)
        except np.linalg.LinAlgError:
            continue
        gain = float(direction.dot(slope))
        if math.isfinite(gain) and gain != 0:
            return (direction, 1.0) if gain > 0 else (-direction, math.inf)
    return np.zeros(len(slope)), 0.0


def choose_entering(excess: np.ndarray, count: int) -> np.ndarray:
    """The indices of the `count` largest entries, less those that are not positive."""
    candidates = (excess > 0).nonzero()[0]
    if len(candidates) <= count:
        return candidates
    return candidates[excess[candidates].argsort()[-count:]]
