"""Armijo backtracking on ε, with Fletcher's second-order corrections (1982).

A step d is accepted if f(x) − f(x + d) ≥ 0.01 · (gap + ε gᵀHg).
"""

from __future__ import annotations

import math

from ...models.base import Model, Step
from ...problem.point import Point
from ...subproblems.direction import Direction
from .certificate import Certificate

FAIR_RATIO = 0.01  # Armijo's constant: this fraction of the predicted decrease accepts a step.
GOOD_RATIO = 0.5  # This fraction lengthens the next. It is what Newton's step gains on a parabola.
_LEAST_GROWTH = 4  # Undoes two halvings, so that ε soon returns to 1.
_MOST_GROWTH = 100  # A parabola through a nearly straight step says little.
_LEAST_SHRINK = 0.5  # Backtracking's usual safeguards on the parabola's minimum.
_MOST_SHRINK = 0.1
_MOST_CORRECTIONS = 4  # Each costs a call, and they converge only linearly.
# A correction costs a call, so it must stand to win this fraction of the predicted decrease.
_WORTH_CORRECTING = 0.25
_MOST_TRIALS = 200  # So many halvings take any step below rounding.
# On a smooth f, halving a step halves its shortfall. Keeping this much is a sign of a kink.
_KINK_SHORTFALL = 0.7


class ToleranceMet(Exception):
    """Ends the search: a direction has met the user's tolerance."""


class OutOfWork(Exception):
    """Ends the search: it has used the solves that it was allowed."""


class Search:
    """Tries x − εHg. After a failure it lets the model learn, and shrinks ε if it cannot."""

    def __init__(self, point: Point, model: Model, certificate: Certificate) -> None:
        self.point, self.model, self.certificate = point, model, certificate
        self._shrunk = False
        #: The solves still allowed.
        self.allowance = math.inf
        #: A gain below this fraction of a verdict's slack is not sought either.
        self.fraction_of_slack = 0.0
        #: Whether a shorter step failed as badly as a longer one, which a smooth f would not do.
        self.met_kink = False
        #: The first trial with finite pieces that the last run turned down.
        self.first_failure: Step | None = None

    def run(self, epsilon: float) -> Step | None:
        """Return an acceptable step, or None once the predicted decrease is lost in rounding."""
        self.first_failure = None
        misses: list[float] = []
        for _ in range(_MOST_TRIALS):
            direction = self.solve(epsilon)
            if not direction.predicted > self.certificate.resolution:
                return None
            if self.fraction_of_slack and direction.predicted < self._least_gain:
                return None
            step = self.attempt(direction, direction.predicted)
            if step.ratio >= FAIR_RATIO:
                return step if step.ratio >= GOOD_RATIO else self._correct(step)
            if not math.isfinite(step.point.value):
                if (detour := self._detour(step)).ratio >= FAIR_RATIO:
                    return detour
            else:
                self.first_failure = self.first_failure or step
                if self.model.learn_atom(step):
                    continue
                if (corrected := self._correct(step)).ratio >= FAIR_RATIO:
                    return corrected
                self._note_miss(step, misses)
                if self.model.learn_kink(step, len(misses)):
                    continue
            epsilon, self._shrunk = _shorter(direction, step.ratio), True
        return None

    @property
    def _least_gain(self) -> float:
        return self.fraction_of_slack * self.certificate.slack

    def solve(self, epsilon: float) -> Direction:
        """Solve the subproblem, and show the certificate a direction that it may trust."""
        if self.allowance <= 0:
            raise OutOfWork
        self.allowance -= 1
        direction = self.model.solve(epsilon)
        if direction.exact or not self.certificate.directions:
            exact = direction if direction.exact else self.model.solve_exactly(epsilon)
            if self.certificate.note(exact):
                raise ToleranceMet
        return direction

    def attempt(self, direction: Direction, predicted: float) -> Step:
        point = self.point
        trial = point.along(direction.preconditioned, direction.epsilon)
        return Step(trial, direction, (point.value - trial.value) / predicted)

    def next_epsilon(self, step: Step) -> float:
        epsilon = step.direction.epsilon
        if not self._shrunk and (step.ratio >= GOOD_RATIO or self._lacked_only_cuts(step)):
            # A parabola through the step says how much longer it could have been.
            epsilon *= max(_LEAST_GROWTH, 0.5 / max(1 - step.ratio, 0.5 / _MOST_GROWTH))
        # ε = 1 is the quasi-Newton step. Longer ones come from the metric growing.
        return min(epsilon, 1.0)

    def _lacked_only_cuts(self, step: Step) -> bool:
        """Whether the pieces that the model knew did fall as it said. Then ε was not too long."""
        if self.model.has_jacobian or not self.point.has_atoms:
            return False
        gain = self.point.value - self.model.ridge_value(step)
        return gain >= GOOD_RATIO * step.direction.predicted

    def _note_miss(self, step: Step, shortfalls: list[float]) -> None:
        if shortfalls and 1 - step.ratio > _KINK_SHORTFALL * shortfalls[-1]:
            self.met_kink = True
        shortfalls.append(1 - step.ratio)

    def _correct(self, step: Step) -> Step:
        """Second-order corrections: bend the step back onto the ridge that it has left."""
        predicted = step.direction.predicted
        for _ in range(_MOST_CORRECTIONS if self.model.corrects else 0):
            # Only the part of the shortfall that comes from leaving the ridge can be won back.
            hope = (self.point.value - self.model.ridge_value(step)) / predicted
            if hope < max(FAIR_RATIO, step.ratio + _WORTH_CORRECTING):
                break
            bent = self.model.solve(step.direction.epsilon, step.point)
            corrected = self.attempt(bent, predicted)
            if not corrected.ratio > step.ratio:
                break
            slow = hope - corrected.ratio > (hope - step.ratio) / 2
            step = corrected
            if step.ratio >= GOOD_RATIO or slow:
                break
        return step

    def _detour(self, step: Step) -> Step:
        """Go around the edge of a piece's domain, once a shorter step has not been enough."""
        direction = self.model.around_wall(step) if self._shrunk else None
        return step if direction is None else self.attempt(direction, step.direction.predicted)


def shrink(ratio: float) -> float:
    """Return the factor that a parabola through the failed trial suggests."""
    return min(max(0.5 / (1 - ratio), _MOST_SHRINK), _LEAST_SHRINK)


def _shorter(direction: Direction, ratio: float) -> float:
    # At a vertex of the model the step is the same for a whole range of ε. Skip that range.
    binding = direction.epsilon * direction.squared_metric_norm / direction.predicted
    return direction.epsilon * shrink(ratio) * max(binding, 1e-6)
