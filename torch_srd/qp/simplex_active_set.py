"""The active-set method on the simplex.

It is `active_set` without upper bounds or several ranges, which halves the NumPy calls in the
case that the optimizer meets most.
"""

import numpy as np

from .active_set import MAX_REPEATS, OVERSHOOT, ROUNDING, WIDENING, choose_entering, newton_step
from .gram import Gram

# On a smaller face, a solve costs too little to be worth saving.
_LARGE_FACE = 12
# A face that outgrew the rank sheds one variable a solve. On a costly face, give up after a few.
_COSTLY_FACE = 120
_MAX_CRAWL = 3


def pivot_on_simplex(
    gram: Gram, values: np.ndarray, epsilon: float, y: np.ndarray, max_pivots: int
) -> bool:
    """Improve the feasible `y` in place, and say whether it is now optimal."""
    norms = gram.norms
    free = y.nonzero()[0]
    free = free[norms[free].argsort()[::-1]]
    tolerance = ROUNDING * epsilon
    seen: set[bytes] = set()
    repeats = crawl = 0
    blocked = False
    for _ in range(max_pivots):
        # The shortest free row is the anchor, whose weight balances the others. Differences from
        # it keep near-ties exact, and add no rounding error beyond each row's own.
        anchor = free[-1]
        pull = gram.times(y)
        slope = (values - values[anchor]) - epsilon * (pull - pull[anchor])

        if not blocked:
            excess = slope.copy()
            excess[free] = np.abs(slope[free])
            excess -= (norms + norms[anchor]) * (tolerance * norms.dot(y))
            if not excess[excess.argmax()] > 0 or repeats > MAX_REPEATS:
                return True
            excess[free] = 0.0
            if excess[excess.argmax()] > 0:
                # Growing the face by a fraction of its size reaches a large one in few solves.
                free = np.concatenate((free, choose_entering(excess, 1 + len(free) // 2)))
                free = free[norms[free].argsort()[::-1]]
            face = free.tobytes()
            if face in seen:
                repeats += 1
                tolerance *= WIDENING
            seen.add(face)

        size = len(free)
        free, blocked = _step(gram, slope, epsilon, y, free)
        crawl = crawl + 1 if blocked and len(free) == size - 1 > _COSTLY_FACE else 0
        if crawl > _MAX_CRAWL:
            break
    return False


def _step(
    gram: Gram, slope: np.ndarray, epsilon: float, y: np.ndarray, free: np.ndarray
) -> tuple[np.ndarray, bool]:
    """Move `y` towards the best point on the face: what stays free, and if a bound stopped it."""
    block = epsilon * gram.block(free)
    differences = block[:-1] - block[-1]
    hessian = differences[:, :-1] - differences[:, -1:]
    slope = slope[free]
    reduced, step = newton_step(hessian, slope[:-1] - slope[-1], block.diagonal()[:-1])
    direction = np.concatenate((reduced, (-np.add.reduce(reduced),)))
    weights = y[free]
    target = weights + direction
    if step == 1 and target[target.argmin()] > OVERSHOOT - 1:
        y[free] = target
        return free, False

    reach = np.where(direction < 0, weights / -direction, np.inf)
    nearest = reach[reach.argmin()]
    if nearest > step * OVERSHOOT:
        y[free] = target
        return free[target > 0], False
    move = nearest * direction
    staying = reach > nearest * OVERSHOOT
    if step == 1 and len(free) > _LARGE_FACE:
        # Clipping the whole step drops many variables for the price of one solve.
        clipped = np.maximum(target, 0.0)
        leap = clipped / clipped.sum() - weights
        if leap.dot(slope - block.dot(leap) / 2) > move.dot(slope - block.dot(move) / 2):
            move, staying = leap, clipped > 0
    y[free] = np.where(staying, weights + move, 0.0)
    free = free[staying]
    return free, len(free) > 1
