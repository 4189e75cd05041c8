"""The primal active-set method on any polytope.

A few variables are free, and the rest are held where they are: usually at a bound, but not always.
A start with thousands of tied variables inside their bounds therefore needs no large system.
"""

import numpy as np

from .face import MAX_REPEATS, ROUNDING, WIDENING, newton_step
from .gram import Gram
from .polytope import Polytope


def pivot(
    gram: Gram,
    values: np.ndarray,
    epsilon: float,
    polytope: Polytope,
    y: np.ndarray,
    max_pivots: int,
) -> bool:
    """Improve the feasible `y` in place, and say whether it is now optimal."""
    lower, upper, norms = polytope.lower, polytope.upper, gram.norms
    free = _initial_free(gram, polytope, y)
    tolerance = ROUNDING * epsilon
    seen: set[int] = set()
    repeats = 0
    blocked = False
    for _ in range(max_pivots):
        pull = gram.times(y)
        slope = values - epsilon * pull
        can_rise, can_fall = y < upper, y > lower
        sizes = norms.copy()
        anchors = []
        for label, (start, stop, _) in enumerate(polytope.sums):
            # The anchor balances the others in its range. Differences from the shortest free row
            # keep near-ties exact, and add no rounding error beyond each row's own.
            part = slice(start, stop)
            members = free[polytope.range_of[free] == label]
            if len(members):
                anchor = members[norms[members].argmin()]
            else:
                anchor = start + _steepest(values[part], epsilon * pull[part], can_rise[part])
            slope[part] = (values[part] - values[anchor]) - epsilon * (pull[part] - pull[anchor])
            sizes[part] += norms[anchor]
            if not can_rise[anchor]:
                slope[part] = 0.0  # The whole range is at its upper bounds, and cannot move.
            anchors.append(anchor)

        if not blocked:
            excess = np.maximum(slope * can_rise, -slope * can_fall)
            excess -= sizes * (tolerance * norms.dot(np.abs(y)))
            entering = excess.argmax()
            if not excess[entering] > 0 or repeats > MAX_REPEATS:
                return True
            label = polytope.range_of[entering]
            joining = {entering} if label < 0 else {entering, anchors[label]}
            free = np.array(sorted(joining.union(free.tolist())))
            face = hash((free.tobytes(), can_rise.tobytes(), can_fall.tobytes()))
            if face in seen:
                repeats += 1
                tolerance *= WIDENING
            seen.add(face)

        free = free[norms[free].argsort()[::-1]]
        blocked = _step(gram, slope, epsilon, polytope, y, free)
        weights = y[free]
        free = free[(weights > lower[free]) & (weights < upper[free])]
    return False


def _initial_free(gram: Gram, polytope: Polytope, y: np.ndarray) -> np.ndarray:
    """The variables inside their bounds, or as many of the roomiest as could be independent."""
    free = ((y > polytope.lower) & (y < polytope.upper)).nonzero()[0]
    most = gram.max_rank + len(polytope.sums)
    if len(free) > most:
        room = np.minimum(y[free] - polytope.lower[free], polytope.upper[free] - y[free])
        free = free[(-room).argsort()[:most]]
    return free


def _steepest(values: np.ndarray, pull: np.ndarray, allowed: np.ndarray) -> np.intp:
    """Where `values - pull` is largest among the allowed, even if `values` dwarfs `pull`."""
    guess = np.where(allowed, values - pull, -np.inf).argmax()
    return np.where(allowed, (values - values[guess]) - (pull - pull[guess]), -np.inf).argmax()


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
    blocked = reach[leaving] <= step
    weights += min(step, reach[leaving]) * direction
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
