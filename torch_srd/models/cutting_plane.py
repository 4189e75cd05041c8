"""What the models that are the maximum of a few cuts have in common."""

from __future__ import annotations

import math

import numpy as np
from torch import Tensor

from ..metrics.base import Metric
from ..problem.point import Point
from ..subproblems.cuts import Cuts, atom_at
from ..subproblems.cutting_planes import CuttingPlanes, capacity
from ..subproblems.direction import Direction
from .base import FEWEST_SOLVES, MOST_SOLVES, Model, ModelContext, Step

# The fraction of a trial's shortfall that a missing atom must account for.
_EXPLAINED = 0.25
# A new cut is worth another trial if it leaves less than this fraction of the predicted decrease.
_LEFT_BY_CUT = 0.7
# Failed trials in one search before the next is differentiated.
_MISSES = 2
# The next step adds the maximiser, the last y and at least one atom of its own.
_FRESH_CUTS = 3
_PROBING_STEPS = 10  # A verdict may cost as much as this many ordinary steps.
_ENTRIES = 1 << 22  # Or solves on this many entries in all, which take a fraction of a second.
_CUTS_A_PARAMETER = 30  # It takes this many to pin down a vertex at which many kinks meet.
_FEW_PARAMETERS = 50  # More would make that slow.


class BundleModel(Model):
    #: The most cuts to hand on, and whether those without weight are among them.
    _most_kept: float = math.inf
    _keeps_idle = False

    def __init__(self, context: ModelContext, metric: Metric, planes: CuttingPlanes) -> None:
        super().__init__(context, metric, planes)
        self._planes = planes

    def solve_exactly(self, epsilon: float) -> Direction:
        return self._planes.exact_direction(epsilon)

    @property
    def allowance(self) -> float:
        """An ordinary step solves once for each gradient that it takes."""
        if self.has_jacobian:
            return super().allowance
        size, ordinary = len(self.point.x), _PROBING_STEPS * self.context.model_state.work.last
        vertex = _CUTS_A_PARAMETER * (size + 1) if size <= _FEW_PARAMETERS else 0
        return min(max(FEWEST_SOLVES, ordinary, vertex, _ENTRIES / self._entries), MOST_SOLVES)

    def ridge_value(self, step: Step) -> float:
        if len(step.direction.mix) != len(self._planes.cuts):
            return super().ridge_value(step)
        return float(step.direction.mix @ self._planes.values_at(step.point))

    def learn_atom(self, step: Step) -> bool:
        """Add the maximiser at the trial, if the model's lack of it explains the failure."""
        if not self.point.has_atoms:
            return False
        exact = self._planes.cuts.ages == 0
        unexplained = step.point.value - self._planes.values_at(step.point)[exact].max()
        if unexplained < _EXPLAINED * (1 - step.ratio) * step.direction.predicted:
            return False
        cut = Cuts.at(self.point, *atom_at(step.point))
        self._planes.add(cut)
        return self._cuts_off(cut, step)

    def learn_kink(self, step: Step, misses: int) -> bool:
        if misses >= _MISSES:
            self._add_trial_cut(step)
        return False

    def _add_trial_cut(self, step: Step) -> bool:
        """Add the gradient at the trial itself, which sees a kink inside a piece."""
        cut = Cuts.at(step.point, *atom_at(step.point))
        cut = cut.moved(self.point.x - step.point.x).below(self.point.value)
        if not (math.isfinite(cut.values[0]) and self._cuts_off(cut, step)):
            return False
        self._planes.add(cut)
        return True

    def _cuts_off(self, cut: Cuts, step: Step) -> bool:
        """Whether the model with this cut no longer promises much at the trial."""
        height = cut.values[0] + float(cut.gradients[0] @ (step.point.x - self.point.x))
        return bool(self.point.value - height < _LEFT_BY_CUT * step.direction.predicted)

    def _cuts_to_keep(self, direction: Direction) -> tuple[Cuts, np.ndarray]:
        if direction.rows is not self._planes.cuts.gradients:
            direction = self.solve(direction.epsilon)
        cuts, mix = self._planes.cuts, direction.mix
        room = int(min(capacity(self.point) - _FRESH_CUTS, self._most_kept))
        order = np.lexsort((cuts.ages, -mix))
        if not self._keeps_idle:
            order = order[: np.count_nonzero(mix)]
        # The merged cut needs a place too.
        room -= bool(mix[order[room:]].any())
        return cuts.condensed(mix, order[:room], order[room:])


def exact_cuts(
    point: Point, cuts: Cuts | None, mix: np.ndarray | None, jacobian: Tensor | None = None
) -> Cuts:
    """Differentiate at `point` its maximiser, and every atom that has weight in `mix`."""
    weights, penalties = atom_at(point)
    if cuts is not None and mix is not None and point.has_atoms:
        weights = np.concatenate([weights, cuts.weights[mix > 0]])
        penalties = np.concatenate([penalties, cuts.penalties[mix > 0]])
    return Cuts.at(point, weights, penalties, jacobian)
