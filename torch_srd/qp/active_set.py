"""The primal active-set method on any polytope.

A few variables are free, and the rest are held where they are: usually at a bound, but not always.
A start with thousands of tied variables inside their bounds therefore needs no large system.
"""

import numpy as np

from .face import MAX_REPEATS, OVERSHOOT, ROUNDING, WIDENING, choose_entering, newton_step
from .gram import Gram
from .polytope import Polytope
from .reduced_costs import ReducedCosts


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
    norms = gram.norms
    free = _initial_free(gram, polytope, y)
    tolerance = ROUNDING
    seen: set[int] = set()
    repeats = 0
    blocked = False
    for count in range(max_pivots):
        costs = ReducedCosts(norms, values, epsilon, gram.times(y), polytope, y, free)
        if not blocked:
            excess = costs.excess(tolerance)
            if not excess[excess.argmax()] > 0 or repeats > MAX_REPEATS:
                return True
            if count == 0 and np.count_nonzero(excess > 0) - len(free) > max_pivots:
                return False
            excess[free] = 0.0
            # Several at once is quicker, but only a single one is sure to move off a vertex.
            entering = choose_entering(excess, 1 if repeats else 2 + len(free) // 2)
            if len(entering):
                labels = polytope.range_of[entering].tolist()
                anchors = [costs.anchors[label] for label in labels if label >= 0]
                free = np.array(sorted({*free.tolist(), *entering.tolist(), *anchors}))
            face = hash((free.tobytes(), costs.can_rise.tobytes(), costs.can_fall.tobytes()))
            if face in seen:
                repeats += 1
                tolerance *= WIDENING
            seen.add(face)

        free = free[norms[free].argsort()[::-1]]
        free, blocked = _step(gram, costs.slope, epsilon, polytope, y, free)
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
) -> tuple[np.ndarray, bool]:
    """Move `y` towards the best point on the face: what stays free, and if a bound stopped it."""
    block, slope = epsilon * gram.block(free), slope[free]
    if polytope.sums:
        basis, moving = face_basis(polytope, free)
        hessian = basis.dot(block).dot(basis.T)
        reduced, step = newton_step(hessian, basis.dot(slope), block.diagonal()[moving])
        direction = reduced.dot(basis)
    else:
        direction, step = newton_step(block, slope, block.diagonal())
    weights, lower, upper = y[free], polytope.lower[free], polytope.upper[free]
    bounds = np.where(direction > 0, upper, lower)
    reach = np.where(direction == 0, np.inf, (bounds - weights) / direction)
    nearest = reach[reach.argmin()]
    blocked = nearest <= step * OVERSHOOT
    step = nearest if blocked else step
    staying = reach > step * OVERSHOOT
    weights = np.where(staying, weights + step * direction, bounds)
    y[free] = np.minimum(np.maximum(weights, lower), upper)
    if not (blocked and staying.any()):
        return free[(weights > lower) & (weights < upper)], False
    return free[staying], True


def face_basis(polytope: Polytope, free: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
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
