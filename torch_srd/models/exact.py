"""What the models of f itself share: a metric that learns, and Fletcher's corrections (1982).

A step d is accepted if f(x) − f(x + d) ≥ 0.01 · (gap + ε gᵀHg).
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from torch import Tensor

from ..metrics.base import Metric
from ..metrics.bfgs import BFGS
from ..metrics.diagonal import Diagonal
from ..metrics.learning import layerwise_metric, learn, whitened_metric
from ..problem.point import Point
from .base import FAIR_RATIO, GOOD_RATIO, Model, Trial
from .cuts import Cuts
from .direction import Direction
from .state import LastStep, ModelState, WorkCount

_LEAST_GROWTH = 4  # Undoes two halvings, so that ε soon returns to 1.
_MOST_GROWTH = 100  # A parabola through a nearly straight step says little.
# A correction costs a call, so it must stand to win this fraction of the predicted decrease.
_WORTH_CORRECTING = 0.25
_KINK_MEMORY = 0.9  # A sign of a kink counts for about ten steps.

FEWEST_SOLVES = 16  # One for each kind of probe, and its search.
MOST_SOLVES = 1000  # Bounds the last step's time on tiny problems.
_ENTRIES = 1 << 18  # Solves on this many entries in all take a few milliseconds.
_FEWEST_ROWS = 30  # A solve's fixed overhead, in rows.


class ExactModel(Model):
    """`past` is what the last step's model left."""

    most_trials = 200  # So many halvings take any step below rounding.
    most_corrections = 4  # Each costs a call, and they converge only linearly.
    #: Checkpoints store it.
    name: str
    #: Whether it holds all of J, and whether it holds gradients from beyond kinks in the pieces.
    has_jacobian = False
    sees_hidden_kinks = False
    #: Whether the metric gives its curvature.
    has_metric = True

    def __init__(self, point: Point, past: ModelState, metric: Metric) -> None:
        self.point, self.past, self.metric = point, past, metric
        #: In a run of corrections: the first trial's prediction, and the last one's ridge value.
        self._predicted = self._ridge = 0.0

    def use(self, metric: Metric) -> None:
        """Solve under another metric from now on."""
        raise NotImplementedError

    def propose(self, epsilon: float, trial: Point | None = None) -> Direction:
        """With a trial at x + d, use c(x + d) − J d in place of c."""
        raise NotImplementedError

    def as_evidence(self, direction: Direction, is_first: bool) -> Direction | None:
        return direction

    def correction(self, latest: Trial, merits: Sequence[float]) -> Direction | None:
        """Bend the step back onto the ridge that it has left."""
        if latest.ratio >= GOOD_RATIO or not self._corrects:
            return None
        if len(merits) == 1:
            self._predicted = latest.direction.predicted
        elif not merits[-1] - self._ridge <= (merits[-2] - self._ridge) / 2:
            return None
        # Only the part of the shortfall that comes from leaving the ridge can be won back.
        self._ridge = self._ridge_value(latest)
        hope = (self.point.value - self._ridge) / self._predicted
        if hope < max(FAIR_RATIO, latest.ratio + _WORTH_CORRECTING):
            return None
        return self.propose(latest.direction.epsilon, latest.point)

    def shorter(self, failed: Trial) -> float:
        # At a vertex of the model the step is the same for a whole range of ε. Skip that range.
        direction = failed.direction
        binding = direction.epsilon * direction.squared_metric_norm / direction.predicted
        return super().shorter(failed) * max(binding, 1e-6)

    def next_epsilon(self, accepted: Trial, has_shrunk: bool) -> float:
        epsilon = accepted.direction.epsilon
        if not has_shrunk and (accepted.ratio >= GOOD_RATIO or self._lacked_only_cuts(accepted)):
            # A parabola through the step says how much longer it could have been.
            epsilon *= max(_LEAST_GROWTH, 0.5 / max(1 - accepted.ratio, 0.5 / _MOST_GROWTH))
        # ε = 1 is the quasi-Newton step. Longer ones come from the metric growing.
        return min(epsilon, 1.0)

    def carry(self, direction: Direction, end: Point, met_kink: bool) -> ModelState:
        """Return what the next step's model should know, once `direction` has led to `end`."""
        shift, old = end.x - self.point.x, self.past.work
        cuts, mix = self._cuts_to_keep(direction)
        cuts = None if cuts is None else cuts.moved(shift)
        last = LastStep(shift, direction.epsilon, direction.weights, direction.gradient, cuts, mix)
        passes = self.point.counts.backward_passes
        work = WorkCount(old.steps + 1, passes, old.spent + passes, old.value)
        kinks = _KINK_MEMORY * self.past.kinks + met_kink
        return ModelState(self.name, self.metric, last, work, kinks)

    @property
    def allowance(self) -> float:
        """The solves for probing: ten ordinary steps', and more where they cost next to nothing."""
        return min(max(FEWEST_SOLVES, _ENTRIES / self._entries), MOST_SOLVES)

    @property
    def _entries(self) -> int:
        """A solve costs about as much as the Jacobian, or a few cuts, has entries."""
        return len(self.point.x) * max(len(self.point.values), _FEWEST_ROWS)

    @property
    def _corrects(self) -> bool:
        return self.point.has_atoms

    def _ridge_value(self, trial: Trial) -> float:
        """Return what f would be at the trial, had the pieces with weight stayed level."""
        weights, point = trial.direction.weights, self.point
        start = float(weights @ point.values) + trial.direction.gap
        return float(weights @ trial.point.values) + point.value - start

    def _lacked_only_cuts(self, trial: Trial) -> bool:
        """Whether the pieces that the model knew did fall as it said. Then ε was not too long."""
        if self.has_jacobian or not self.point.has_atoms:
            return False
        gain = self.point.value - self._ridge_value(trial)
        return gain >= GOOD_RATIO * trial.direction.predicted

    def _cuts_to_keep(self, direction: Direction) -> tuple[Cuts | None, np.ndarray | None]:
        return None, None


def learned_metric(point: Point, past: ModelState, gradient: Tensor) -> Metric:
    """Return the metric after the last step, given Jᵀy here for that step's y."""
    last, plan = past.last, point.plan
    weights = point.maximiser if last is None else last.weights
    if past.metric is None:
        first = whitened_metric(point) if plan.jacobian.at_once else None
        first = first or layerwise_metric(point, weights, None)
        metric = first or Diagonal.unit_step(gradient, point.settings.lr_scales)
    else:
        metric = past.metric.moved_to(point, weights, None)
        if past.work.steps >= plan.metric.dense_after and not isinstance(metric, BFGS):
            metric = BFGS(metric.root(point.x))
    if last is None:
        return metric
    change = point.function.comparable(gradient - last.gradient, last.shift)
    return learn(metric, last.shift, change, last.expected(last.gradient), dense=plan.metric.dense)
