"""The Newton step within one face of the polytope, which both active-set methods take."""

import math

import numpy as np

ROUNDING = 2 * float(np.finfo(np.float64).eps)

# A step that ends within rounding of a bound goes on to it, or the remainder would never vanish.
OVERSHOOT = 1 + 1e-13

# A face that comes up again means that rounding error chose the pivots. Each repeat widens the
# tolerance by this factor, so that cycles end.
WIDENING = 2.0
MAX_REPEATS = 30


def newton_step(
    hessian: np.ndarray, slope: np.ndarray, scale: np.ndarray
) -> tuple[np.ndarray, float]:
    """An ascent direction d for `slope @ d - d @ hessian @ d / 2`, and the best step along it.

    `scale` is the size of the terms that each diagonal entry was summed from. A ridge at their
    rounding level changes nothing that the data determine, and makes a rank decision needless:
    along a flat direction d is so long that a bound stops it. The step is 1, infinite where
    rounding made the curvature negative, and 0 if there is no usable direction.

    Rows should come in order of falling scale, which keeps the pivoting of the LU factorisation
    stable without equilibration. `hessian` is overwritten.
    """
    size = len(slope)
    # The last two terms keep d finite on zero rows.
    ridge = (2 * ROUNDING * math.sqrt(size)) * scale + (1e-30 * np.abs(slope) + 1e-300)
    diagonal = np.einsum("ii->i", hessian)
    for _ in range(3):
        diagonal += ridge
        try:
            direction = np.linalg.solve(hessian, slope)
        except np.linalg.LinAlgError:
            continue
        gain = direction.dot(slope)
        if math.isfinite(gain) and gain != 0:
            return (direction, 1.0) if gain > 0 else (-direction, math.inf)
    return np.zeros(size), 0.0
