"""The active-set method on the simplex.

It is `active_set` without upper bounds or several ranges, which halves the NumPy calls in the
case that the optimizer meets most.
"""

import numpy as np

from .face import MAX_REPEATS, ROUNDING, WIDENING, newton_step
from .gram import Gram


def pivot_on_simplex(
    gram: Gram, values: np.ndarray, epsilon: float, y: np.ndarray, max_pivots: int
) -> bool:
    """Improve the feasible `y` in place, and say whether it is now optimal."""
    norms = gram.norms
    free = y.nonzero()[0]
    if len(free) > 2 * gram.max_rank + 8:
        return False
    tolerance = ROUNDING * epsilon
    seen: set[bytes] = set()
    repeats = 0
    blocked = False
    for _ in range(max_pivots):
        # The shortest free row is the anchor, whose weight balances the others. Differences from
        # it keep near-ties exact, and add no rounding error beyond each row's own.
        anchor = free[norms[free].argmin()]
        pull = gram.times(y)
        slope = (values - values[anchor]) - epsilon * (pull - pull[anchor])

        if not blocked:
            excess = slope.copy()
            excess[free] = np.abs(slope[free])
            excess -= (norms + norms[anchor]) * (tolerance * norms.dot(y))
            entering = excess.argmax()
            if not excess[entering] > 0 or repeats > MAX_REPEATS:
                return True
            if y[entering] == 0:
                free = np.concatenate((free, (entering,)))
            face = free.tobytes()
            if face in seen:
                repeats += 1
                tolerance *= WIDENING
            seen.add(face)

        free = free[norms[free].argsort()[::-1]]
        blocked = len(free) > 1 and _step(gram, slope, epsilon, y, free)
        free = y.nonzero()[0]
    return False


def _step(gram: Gram, slope: np.ndarray, epsilon: float, y: np.ndarray, free: np.ndarray) -> bool:
    """Move `y` towards the best point on the face, and say whether a bound stopped it."""
    block = gram.block(free)
    differences = block[:-1] - block[-1]
    hessian = epsilon * (differences[:, :-1] - differences[:, -1:])
    slope = slope[free]
    reduced, step = newton_step(hessian, slope[:-1] - slope[-1], epsilon * block.diagonal()[:-1])
    direction = np.concatenate((reduced, (-reduced.sum(),)))
    weights = y[free]
    rates = np.where(direction < 0, weights / -direction, np.inf)
    leaving = rates.argmin()
    blocked = rates[leaving] <= step
    weights += min(step, rates[leaving]) * direction
    if blocked:
        weights[leaving] = 0.0
    y[free] = np.maximum(weights, 0.0)
    return bool(blocked)
