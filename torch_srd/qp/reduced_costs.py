"""Which variables would gain by moving, and by how much more than rounding error."""

import numpy as np

from .polytope import Polytope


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
        polytope: Polytope,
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
