"""The proximal bundle model with aggregation (Kiwiel, 1990), and column generation on it.

f(x + d) ≈ maxⱼ (vⱼ + gⱼ·d), where each cut j is the gradient gⱼ = Jᵀyⱼ of one yⱼ in Y.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from torch import Tensor

from ..limits import STACKED_GRADIENTS
from ..metrics.base import Metric
from ..metrics.diagonal import Diagonal
from ..problem.point import Point
from ..tensors import FLOAT64_EPS, to_array, to_tensor
from .base import Trial
from .cuts import Cuts, CuttingPlanes, atom_at
from .direction import Direction
from .exact import FEWEST_SOLVES, MOST_SOLVES, ExactModel, learned_metric
from .state import ModelState

_FEWEST_CUTS = 6  # Fewer cannot hold the fresh ones and a merged one.
_MOST_CUTS = 400  # More make the QP the main cost.
# The next step adds the maximiser, the last y and at least one atom of its own.
_FRESH_CUTS = 3
# The fraction of a trial's shortfall that a missing atom must account for.
_EXPLAINED = 0.25
# A new cut is worth another trial if it leaves less than this fraction of the predicted decrease.
_LEFT_BY_CUT = 0.7
_MISSES = 2  # Failed trials in one search before the next is differentiated.
# Among kinks a cut is the cure, so ε shrinks after only one miss in this many.
_MISSES_PER_SHRINK = 4

_PROBING_STEPS = 10  # A verdict may cost as much as this many ordinary steps.
_ENTRIES = 1 << 22  # Or solves on this many entries in all, which take a fraction of a second.
_CUTS_A_PARAMETER = 30  # It takes this many to pin down a vertex at which many kinks meet.
_FEW_PARAMETERS = 50  # More would make that slow.

PRICING_ACCURACY = 0.01  # The fraction of the predicted decrease that missing columns may hold.
MOST_COLUMNS = 100  # Bounds one solve on a curved Y, which no finite set of columns spans.


@dataclass(frozen=True)
class Policy:
    name: str
    #: Whether each old cut with weight is differentiated again, or only their aggregate.
    renews_all: bool = False
    #: The most cuts to hand on.
    most_kept: float = math.inf
    #: Whether every failed trial adds its own gradient, and cuts without weight are kept.
    trials_add_cuts: bool = False


#: Two gradients a step, beside a few older cuts as they were.
AGGREGATE = Policy("sketch", most_kept=10)
#: Exact gradients for every y that had weight in the last step.
EXACT = Policy("atoms", renews_all=True)
#: For kinks inside the pieces.
NONSMOOTH = Policy("rough", trials_add_cuts=True)
POLICIES = {policy.name: policy for policy in (AGGREGATE, EXACT, NONSMOOTH)}


class BundleModel(ExactModel):
    def __init__(
        self,
        point: Point,
        past: ModelState,
        metric: Metric,
        cuts: Cuts,
        policy: Policy,
        mix: np.ndarray | None = None,
    ) -> None:
        super().__init__(point, past, metric)
        self.name, self.policy, self.sees_hidden_kinks = policy.name, policy, policy.trials_add_cuts
        self.planes = CuttingPlanes(cuts, metric, point.settings.solver, capacity(point), mix)

    @staticmethod
    def build(point: Point, past: ModelState, policy: Policy) -> BundleModel:
        """Take the gradients that the policy pays for, and let the metric learn from them."""
        last, mix = past.last, None
        if policy.renews_all:
            old_cuts, old_mix = (last.cuts, last.mix) if last else (None, None)
            cuts = exact_cuts(point, old_cuts, old_mix)
            mix = np.ones(1) if old_mix is None else np.append(0.0, old_mix[old_mix > 0])
            gradient = to_tensor(mix, point.x) @ cuts.gradients
        else:
            cuts = _maximiser_and_aggregate(point, past)
            gradient = cuts.gradients[-1]
            if last is not None and last.cuts is not None:
                cuts += last.cuts.below(point.value)
        if policy.trials_add_cuts and last is not None and past.metric is not None:
            # The cuts account for the jump across a kink, so keep it out of the metric.
            unlearned = BundleModel(point, past, past.metric, cuts, policy)
            gradient = unlearned.propose(last.epsilon).gradient
        return BundleModel(point, past, learned_metric(point, past, gradient), cuts, policy, mix)

    @staticmethod
    def afresh(point: Point, past: ModelState, cuts: Cuts, policy: Policy) -> BundleModel:
        """Return the model that trusts nothing learned so far."""
        metric = Diagonal.unit_step(cuts.gradients[0], point.settings.lr_scales)
        return BundleModel(point, past, metric, cuts, policy)

    def use(self, metric: Metric) -> None:
        self.metric = metric
        self.planes.rescale(metric)

    def propose(self, epsilon: float, trial: Point | None = None) -> Direction:
        cuts, values = self.planes.cuts, self.planes.cuts.values
        if trial is not None:
            slopes = to_array(cuts.gradients @ (trial.x - self.point.x))
            values = np.where(cuts.ages == 0, self._values_at(trial.values) - slopes, values)
        return self._direction(epsilon, self.planes.solve(epsilon, values))

    def as_evidence(self, direction: Direction, is_first: bool) -> Direction | None:
        if direction.exact:
            return direction
        epsilon = direction.epsilon
        return self._direction(epsilon, self.planes.solve_exactly(epsilon)) if is_first else None

    def learn_atom(self, failed: Trial) -> bool:
        """Add the maximiser at the trial, if the model's lack of it explains the failure."""
        if not self.point.has_atoms:
            return False
        exact = self.planes.cuts.ages == 0
        unexplained = failed.point.value - self._values_at(failed.point.values)[exact].max()
        if unexplained < _EXPLAINED * (1 - failed.ratio) * failed.direction.predicted:
            return False
        cut = Cuts.at(self.point, *atom_at(failed.point))
        self.planes.add(cut)
        return self._cuts_off(cut, failed)

    def refine(self, failed: Trial, misses: int) -> bool:
        """Add the gradient at the trial itself, which sees a kink inside a piece."""
        if not (self.policy.trials_add_cuts or misses >= _MISSES):
            return False
        cut = Cuts.at(failed.point, *atom_at(failed.point))
        cut = cut.moved(self.point.x - failed.point.x).below(self.point.value)
        if not (math.isfinite(cut.values[0]) and self._cuts_off(cut, failed)):
            return False
        self.planes.add(cut)
        return self.policy.trials_add_cuts and misses % _MISSES_PER_SHRINK != 0

    @property
    def allowance(self) -> float:
        """An ordinary step solves once for each gradient that it takes."""
        if self.has_jacobian:
            return super().allowance
        size, ordinary = len(self.point.x), _PROBING_STEPS * self.past.work.last
        vertex = _CUTS_A_PARAMETER * (size + 1) if size <= _FEW_PARAMETERS else 0
        return min(max(FEWEST_SOLVES, ordinary, vertex, _ENTRIES / self._entries), MOST_SOLVES)

    @property
    def _corrects(self) -> bool:
        """The aggregate misses too much of the ridge: a new step gains more than a correction."""
        return self.point.has_atoms and self.policy is not AGGREGATE

    def _ridge_value(self, trial: Trial) -> float:
        if len(trial.direction.mix) != len(self.planes.cuts):
            return super()._ridge_value(trial)
        return float(trial.direction.mix @ self._values_at(trial.point.values))

    def _values_at(self, pieces: np.ndarray) -> np.ndarray:
        """Return each atom's true value for other pieces, which needs no backward pass."""
        return self.planes.cuts.weights @ pieces - self.planes.cuts.penalties

    def _direction(self, epsilon: float, mix: np.ndarray) -> Direction:
        cuts, preconditioned = self.planes.cuts, self.planes.preconditioned
        gap = float(mix @ (self.point.value - cuts.values))
        exact = not cuts.ages[mix > 0].any()
        weights = mix @ cuts.weights
        return Direction.of(epsilon, weights, gap, mix, cuts.gradients, preconditioned, exact)

    def _cuts_off(self, cut: Cuts, trial: Trial) -> bool:
        """Whether the model with this cut no longer promises much at the trial."""
        height = cut.values[0] + float(cut.gradients[0] @ (trial.point.x - self.point.x))
        return bool(self.point.value - height < _LEFT_BY_CUT * trial.direction.predicted)

    def _cuts_to_keep(self, direction: Direction) -> tuple[Cuts, np.ndarray]:
        if direction.rows is not self.planes.cuts.gradients:
            direction = self.propose(direction.epsilon)
        cuts, mix = self.planes.cuts, direction.mix
        room = int(min(capacity(self.point) - _FRESH_CUTS, self.policy.most_kept))
        order = np.lexsort((cuts.ages, -mix))
        if not self.policy.trials_add_cuts:
            order = order[: np.count_nonzero(mix)]
        # The merged cut needs a place too.
        room -= bool(mix[order[room:]].any())
        return cuts.condensed(mix, order[:room], order[room:])


class ColumnGeneration(BundleModel):
    """Von Hohenbalken's simplicial decomposition (1977) over all of Y.

    Each round adds y = argmax of y·(c + J d) − p(y), so h need offer only its maximiser. If J is
    `assembled`, that costs no backward pass.
    """

    def __init__(
        self,
        point: Point,
        past: ModelState,
        metric: Metric,
        cuts: Cuts,
        accuracy: float = PRICING_ACCURACY,
        most_columns: int = MOST_COLUMNS,
        assembled: bool = True,
    ) -> None:
        super().__init__(point, past, metric, cuts, EXACT)
        self.name, self.has_jacobian = "jacobian", assembled
        self._accuracy, self._most_columns = accuracy, most_columns
        self._jacobian = point.jacobian if assembled else None
        self._objective = point.objective.convexified(point.values)

    def propose(self, epsilon: float, trial: Point | None = None) -> Direction:
        point, base = self.point, self.point.values
        if trial is not None:
            base = trial.values - self._derivative(trial.x - point.x)
        for _ in range(self._most_columns):
            direction = self._direction(epsilon, self.planes.solve(epsilon, self._values_at(base)))
            linear = base - epsilon * self._derivative(direction.preconditioned)
            value = self._objective.value(linear)
            excess = value - self._values_at(linear).max()
            rounding = 8 * FLOAT64_EPS * float(np.abs(direction.weights) @ np.abs(linear))
            if not excess > self._accuracy * direction.predicted + rounding:
                return direction
            weights = self._objective.maximiser(linear)
            penalty = np.array([self._objective.penalty_of_maximiser(weights, linear, value)])
            self.planes.add(Cuts.at(point, weights[None], penalty, self._jacobian))
        # Where pricing does not finish, the many solves of one step must not each pay in full.
        self._most_columns = max(self._most_columns // 2, 2)
        return self._direction(epsilon, self.planes.solve(epsilon, self._values_at(base)))

    def learn_atom(self, failed: Trial) -> bool:
        """Pricing has found every atom that matters, so a failed trial has none to teach."""
        return False

    def refine(self, failed: Trial, misses: int) -> bool:
        return False

    def _derivative(self, direction: Tensor) -> np.ndarray:
        if self._jacobian is None:
            return self.point.derivative(direction)
        return to_array(self._jacobian @ direction)


def exact_cuts(
    point: Point, cuts: Cuts | None, mix: np.ndarray | None, jacobian: Tensor | None = None
) -> Cuts:
    """Differentiate at `point` its maximiser, and every atom that has weight in `mix`."""
    weights, penalties = atom_at(point)
    if cuts is not None and mix is not None and point.has_atoms:
        weights = np.concatenate([weights, cuts.weights[mix > 0]])
        penalties = np.concatenate([penalties, cuts.penalties[mix > 0]])
    return Cuts.at(point, weights, penalties, jacobian)


def _maximiser_and_aggregate(point: Point, past: ModelState) -> Cuts:
    (weights, penalties), last = atom_at(point), past.last
    if last is not None and last.cuts is not None and last.mix is not None and point.has_atoms:
        before = last.mix @ last.cuts.weights
        if np.abs(before - weights[0]).max() > 1e-13 * np.abs(before).max():
            weights = np.stack([weights[0], before])
            penalties = np.append(penalties, last.mix @ last.cuts.penalties)
    return Cuts.at(point, weights, penalties)


def capacity(point: Point) -> int:
    """How many cuts to hold: no subproblem needs more than n + 1, and each costs n + m numbers."""
    size, count = len(point.x), len(point.values)
    in_memory = STACKED_GRADIENTS // (2 * size + count)
    return max(_FEWEST_CUTS, min(2 * size + 10, _MOST_CUTS, in_memory))
