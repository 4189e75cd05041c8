"""The primal active-set method on any polytope.

A few variables are free, and the rest are held where they are: usually at a bound, but not always.
A start with thousands of tied variables inside their bounds therefore needs no large system.
"""

import numpy as np

from .face import MAX_REPEATS, OVERSHOOT, ROUNDING, WIDENING, newton_step
from .gram import Gram
from .polytope import Polytope
from .pricing import Prices


def pivot(
    gram: Gram,
    values: np.ndarray,
    epsilon: float,
    polytope: Polytope,
    y: np.ndarray,
    max_pivots: int,
) -> bool:
    """Improve the feasible `y` in place, and say whether it is now optimal.

    It gives up at once if more than `max_pivots` variables are on the wrong side.
    """
    lower, upper, norms = polytope.lower, polytope.upper, gram.norms
    free = _initial_free(gram, polytope, y)
    tolerance = ROUNDING
    seen: set[int] = set()
    repeats = 0
    blocked = False
    for count in range(max_pivots):
        prices = Prices(norms, values, epsilon, gram.times(y), polytope, y, free)
        if not blocked:
            excess = prices.excess(tolerance)
            entering = excess.argmax()
            if not excess[entering] > 0 or repeats > MAX_REPEATS:
                return True
            if count == 0 and np.count_nonzero(excess > 0) - len(free) > max_pivots:
                return False
            label = polytope.range_of[entering]
            joining = {entering} if label < 0 else {entering, prices.anchors[label]}
            free = np.array(sorted(joining.union(free.tolist())))
            face = hash((free.tobytes(), prices.can_rise.tobytes(), prices.can_fall.tobytes()))
            if face in seen:
                repeats += 1
                tolerance *= WIDENING
            seen.add(face)

        free = free[norms[free].argsort()[::-1]]
        blocked = _step(gram, prices.slope, epsilon, polytope, y, free)
        weights = y[free]
        free = free[(weights > lower[free]) & (weights < upper[free])]
    return False


def _initial_free(gram: Gram, polytope: Polytope, y: np.ndarray) -> np.ndarray:
    """The variables inside their bounds, or as many of the roomiest as could be independent."""
    free = polytope.inside(y)
    most = gram.max_rank + len(polytope.sums)
    if len(free) > most:
        room = np.minimum(y[free] - polytope.lower[free], polytope.upper[free] - y[free])
        free = free[(-room).argsort()[:most]]
    return free


def _step(
    gram: Gram,
    slope: np.ndarray,
    epsilon: float,
    polytope: Polytope,
    y: np.ndarray,
    free: np.ndarray,
) -> bool:
    """Move `y` towards the best point on the face, and say whether a bound stopped it."""
    basis, moving = _face_basis(polytope, free)
    if not len(moving):
        return False
    block = epsilon * gram.block(free)
    reduced, step = newton_step(
        basis.dot(block).dot(basis.T), basis.dot(slope[free]), block.diagonal()[moving]
    )
    direction = reduced.dot(basis)
    weights, lower, upper = y[free], polytope.lower[free], polytope.upper[free]
    bounds = np.where(direction > 0, upper, lower)
    reach = np.where(direction == 0, np.inf, (bounds - weights) / direction)
    leaving = reach.argmin()
    blocked = reach[leaving] <= step * OVERSHOOT
    weights += (reach[leaving] if blocked else step) * direction
    if blocked:
        weights[leaving] = bounds[leaving]
    y[free] = np.minimum(np.maximum(weights, lower), upper)
    return bool(blocked)


def _face_basis(polytope: Polytope, free: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Rows that span the moves of `free` that keep the sums, and the variable that each raises."""
    basis = np.eye(len(free))
    moving = np.ones(len(free), dtype=bool)
    labels = polytope.range_of[free]
    for label in range(len(polytope.sums)):
        members = (labels == label).nonzero()[0]
        if len(members):
            basis[members, members[-1]] = -1.0
            moving[members[-1]] = False
    return basis[moving], moving.nonzero()[0]
