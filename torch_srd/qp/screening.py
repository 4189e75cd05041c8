"""Tall problems, solved on a working set: the variables whose bounds are in doubt."""

import math

import numpy as np

from .active_set import ROUNDING, ReducedCosts, pivot
from .direct import solve_directly, subproblem
from .gram import Gram
from .interior_point import nearly_solve
from .weight_set import WeightSet

_MAX_ROUNDS = 12  # The working set has doubled to the whole problem by then.


def is_tall(gram: Gram) -> bool:
    """Whether a working set would be much smaller than the whole problem."""
    m = len(gram.norms)
    return m > 1000 and m > 3 * _working_size(gram)


def solve_screened(
    gram: Gram,
    values: np.ndarray,
    epsilon: float,
    polytope: WeightSet,
    start: np.ndarray,
    compiled: bool,
) -> np.ndarray:
    """The maximiser, from the feasible `start`."""

    def price(y: np.ndarray, pull: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        costs = ReducedCosts(gram.norms, values, epsilon, pull, polytope, y, polytope.inside(y))
        return costs.slope, (costs.excess(4 * ROUNDING) > 0) & polytope.movable

    size = _working_size(gram)
    y = start.copy()
    slope, wrong = price(y, gram.times(y))
    if not wrong.any():
        return y
    if np.count_nonzero(wrong) > size:
        pull = _sampled_pull(gram, values, epsilon, polytope, size)
        y = polytope.maximiser(values - epsilon * pull)
        slope, wrong = price(y, pull)

    # How far Zᵀy must move before each variable changes sides.
    distance = np.where(polytope.movable, np.abs(slope) / (gram.norms + 1e-300), np.inf)
    working = np.zeros(len(y), dtype=bool)
    for attempt in range(_MAX_ROUNDS):
        # If very many are wrong, the last working set was too narrow to hold Zᵀy in place. The
        # first distances are then a better guide than the wrong variables are.
        too_narrow = np.count_nonzero(wrong) > size
        if too_narrow:
            size = min(2 * size, len(y))
        else:
            working |= wrong
        if too_narrow or attempt == 0:
            working |= distance <= np.partition(distance, size - 1)[size - 1]
        working[polytope.inside(y)] = True
        kept = working.nonzero()[0]
        y[kept] = solve_directly(
            *subproblem(gram, values, epsilon, polytope, y, kept), y[kept], compiled
        )
        _, wrong = price(y, gram.times(y))
        if not (wrong & ~working).any():
            break
    if wrong.any():
        pivot(gram, values, epsilon, polytope, y, len(y))
    return polytope.repair(y)


def _working_size(gram: Gram) -> int:
    """A sample this large places all but about as many variables on the right side."""
    return 300 + math.ceil(0.6 * (len(gram.norms) * gram.max_rank) ** (2 / 3))


def _sampled_pull(
    gram: Gram, values: np.ndarray, epsilon: float, polytope: WeightSet, size: int
) -> np.ndarray:
    """An estimate of K y at the maximiser, from a sample in which each row stands for several."""
    movable = polytope.movable.nonzero()[0]
    # Multiples of the golden ratio spread evenly, and fall in step with no period in the data.
    positions = np.arange(size) * (math.sqrt(5) - 1) / 2 % 1
    rows = movable[np.unique((positions * len(movable)).astype(int))]
    multiplicity = len(movable) / len(rows)
    # The fixed variables count in full, since a few of them may carry much of the weight.
    y = np.where(polytope.movable, 0.0, polytope.centre)
    y[rows] = polytope.centre[rows]
    part_gram, part_values, _, part = subproblem(gram, values, epsilon, polytope, y, rows)
    y[rows] = multiplicity * nearly_solve(part_gram, part_values, multiplicity * epsilon, part)
    return gram.times(y)
