"""The primal active-set method on any polytope.

A few variables are free, and the rest are held where they are: usually at a bound, but not always.
A start with thousands of tied variables inside their bounds therefore needs no large system.
"""

import math

import numpy as np

from ..tensors import FLOAT64_EPS
from .gram import Gram
from .weight_set import WeightSet

ROUNDING = 2 * FLOAT64_EPS

# A step that ends within rounding of a bound goes on to it, or the remainder would never vanish.
OVERSHOOT = 1 + 1e-13

# A face that comes up again means that rounding error chose the pivots. Each repeat widens the
# tolerance by this factor, so that cycles end.
WIDENING = 2.0
MAX_REPEATS = 30


def pivot(
    gram: Gram,
    values: np.ndarray,
    epsilon: float,
    polytope: WeightSet,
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


def _initial_free(gram: Gram, polytope: WeightSet, y: np.ndarray) -> np.ndarray:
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
    polytope: WeightSet,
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


def face_basis(polytope: WeightSet, free: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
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


class ReducedCosts:
    """The objective's gradient at `y`, less the multiplier of each variable's range.

    The multiplier is the gradient at the range's anchor, the variable that balances the others.
    `pull` is K y, and `free` lists the variables of the current face.
    """

    def __init__(
        self,
        norms: np.ndarray,
        values: np.ndarray,
        epsilon: float,
        pull: np.ndarray,
        polytope: WeightSet,
        y: np.ndarray,
        free: np.ndarray,
    ) -> None:
        self.can_rise, self.can_fall = y < polytope.upper, y > polytope.lower
        self.slope = values - epsilon * pull
        self.anchors: list[int] = []
        self._sizes = norms.copy()
        self._reach = epsilon * norms.dot(np.abs(y))
        for label, (start, stop, _) in enumerate(polytope.sums):
            part = slice(start, stop)
            members = free[polytope.range_of[free] == label]
            if len(members):
                # Differences from the shortest free row keep near-ties exact, and add no rounding
                # error beyond each row's own.
                anchor = members[norms[members].argmin()]
            else:
                anchor = start + _steepest(values[part], epsilon * pull[part], self.can_rise[part])
            if len(members) or self.can_rise[anchor]:
                lead = values[part] - values[anchor]
                self.slope[part] = lead - epsilon * (pull[part] - pull[anchor])
            else:
                self.slope[part] = 0.0  # The whole range is at its upper bounds and cannot move.
            self._sizes[part] += norms[anchor]
            self.anchors.append(anchor)

    def excess(self, tolerance: float) -> np.ndarray:
        """The slope in a feasible direction, less `tolerance` times the size of the row's terms."""
        gain = np.maximum(self.slope * self.can_rise, -self.slope * self.can_fall)
        return gain - (tolerance * self._reach) * self._sizes


def _steepest(values: np.ndarray, pull: np.ndarray, allowed: np.ndarray) -> np.intp:
    """Where `values - pull` is largest among the allowed, even if `values` dwarfs `pull`."""
    guess = np.where(allowed, values - pull, -np.inf).argmax()
    return np.where(allowed, (values - values[guess]) - (pull - pull[guess]), -np.inf).argmax()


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
