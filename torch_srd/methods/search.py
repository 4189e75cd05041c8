"""The accelerated method's search for a step that lowers f."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import torch

from ..oracles.atoms import AtomModel, PricedModel
from ..oracles.cuts import Cuts, atom_at
from ..oracles.direct import DirectModel
from ..oracles.function import Point
from ..oracles.model import Direction, Model
from .certificate import Certificate
from .modeller import Modeller

# Shares of the predicted decrease: enough to accept a step, and enough to lengthen the next.
_FAIR_RATIO = 0.01
GOOD_RATIO = 0.5
_MOST_CORRECTIONS = 4
# The share of a trial's shortfall that a missing atom must account for.
_EXPLAINED = 0.25
# Failed trials in one search before the next is differentiated.
_MISSES = 2
_MOST_TRIALS = 200


@dataclass(frozen=True)
class Step:
    point: Point
    direction: Direction
    #: The actual decrease over the predicted one.
    ratio: float


class ToleranceMet(Exception):
    """Ends the search: a direction has met the user's tolerance."""


class Search:
    """Tries x − εHg. After a failure it improves the model if it can, and shrinks ε if not."""

    def __init__(self, point: Point, certificate: Certificate, modeller: Modeller) -> None:
        self.point, self.certificate, self._modeller = point, certificate, modeller
        self.shrunk = False
        #: Whether a shorter step failed as badly as a longer one, which a smooth f would not do.
        self.met_kink = False
        #: The first trial with finite pieces that the last run turned down.
        self.first_failure: Step | None = None

    def run(self, epsilon: float) -> Step | None:
        """Return an acceptable step, or None once the predicted decrease is lost in rounding."""
        model, rough = self._modeller.model, self._modeller.mode == "rough"
        self.first_failure, misses, shortfall = None, 0, math.inf
        for _ in range(_MOST_TRIALS):
            direction = self.solve(epsilon)
            if not direction.predicted > self.certificate.resolution:
                return None
            step = self.attempt(direction, direction.predicted)
            if step.ratio >= _FAIR_RATIO:
                return step if step.ratio >= GOOD_RATIO else self._correct(model, step)
            if math.isfinite(step.point.value):
                self.first_failure = self.first_failure or step
                if self._add_atom(model, step):
                    continue
                if (corrected := self._correct(model, step)).ratio >= _FAIR_RATIO:
                    return corrected
                misses += 1
                clear = direction.predicted > 1e3 * self.certificate.resolution
                self.met_kink |= clear and 1 - step.ratio > 0.7 * shortfall
                shortfall = 1 - step.ratio
                cut = (rough or misses >= _MISSES) and self._add_trial_cut(model, step)
                # Among kinks a cut is the cure, and ε shrinks only now and then.
                if cut and rough and misses % 4:
                    continue
            elif (detour := self._avoid_wall(model, step)).ratio >= _FAIR_RATIO:
                return detour
            epsilon, self.shrunk = _shrink(direction, step.ratio), True
        return None

    def solve(self, epsilon: float) -> Direction:
        """Solve the subproblem, and show the certificate a direction that it may trust."""
        model = self._modeller.model
        direction = exact = model.solve(epsilon)
        if not direction.exact:
            if self.certificate.directions:
                return direction
            assert isinstance(model, AtomModel)
            exact = model.exact_direction(epsilon)
        if self.certificate.note(exact):
            raise ToleranceMet
        return direction

    def attempt(self, direction: Direction, predicted: float) -> Step:
        point = self.point
        trial = point.function.at(torch.add(point.x, direction.scaled, alpha=-direction.epsilon))
        return Step(trial, direction, (point.value - trial.value) / predicted)

    def _correct(self, model: Model, step: Step) -> Step:
        """Second-order corrections: bend the step back onto the ridge that it has left."""
        # A sketch misses too much of the ridge: there a new step gains more than a correction.
        if self._modeller.mode == "sketch" or not self.point.has_atoms:
            return step
        predicted = step.direction.predicted
        for _ in range(_MOST_CORRECTIONS):
            # Only the part of the shortfall that comes from leaving the ridge can be won back.
            direction, trial = step.direction, step.point
            if isinstance(model, AtomModel) and len(direction.mix) == len(model.cuts):
                on_ridge = float(direction.mix @ model.values_at(trial))
            else:
                start = float(direction.weights @ self.point.values) + direction.gap
                on_ridge = float(direction.weights @ trial.values) + self.point.value - start
            hope = (self.point.value - on_ridge) / predicted
            if hope < max(_FAIR_RATIO, step.ratio + 0.25):
                break
            corrected = self.attempt(model.solve(direction.epsilon, trial), predicted)
            if not corrected.ratio > step.ratio:
                break
            slow = hope - corrected.ratio > 0.5 * (hope - step.ratio)
            step = corrected
            if step.ratio >= GOOD_RATIO or slow:
                break
        return step

    def _avoid_wall(self, model: Model, step: Step) -> Step:
        """Treat the pieces that left their domain as active, so that the step lowers them too.

        Otherwise a piece that is far from active, such as -sqrt(x), can jam the search at its edge.
        """
        finite = np.isfinite(step.point.values)
        if not (self.shrunk and isinstance(model, DirectModel) and finite.any()):
            return step
        values = np.where(finite, self.point.values, self.point.values.max())
        direction = model.solve_for(step.direction.epsilon, values)
        if finite.all() or np.array_equal(direction.weights, step.direction.weights):
            return step
        return self.attempt(direction, step.direction.predicted)

    def _add_atom(self, model: Model, step: Step) -> bool:
        """Add the maximiser at the trial, if the model's lack of it explains the failure."""
        if type(model) is not AtomModel or not self.point.has_atoms:
            return False
        exact = model.cuts.ages == 0
        unexplained = step.point.value - model.values_at(step.point)[exact].max()
        if unexplained < _EXPLAINED * (1 - step.ratio) * step.direction.predicted:
            return False
        cut = Cuts.at(self.point, *atom_at(step.point))
        model.add(cut)
        return self._cuts_off(cut, step)

    def _add_trial_cut(self, model: Model, step: Step) -> bool:
        """Add the gradient at the trial itself, which sees a kink inside a piece."""
        if not isinstance(model, AtomModel) or isinstance(model, PricedModel):
            return False
        cut = Cuts.at(step.point, *atom_at(step.point))
        cut = cut.moved(self.point.x - step.point.x).below(self.point.value)
        if not (math.isfinite(cut.values[0]) and self._cuts_off(cut, step)):
            return False
        model.add(cut)
        return True

    def _cuts_off(self, cut: Cuts, step: Step) -> bool:
        """Whether the model with this cut no longer promises much at the trial."""
        height = cut.values[0] + float(cut.gradients[0] @ (step.point.x - self.point.x))
        return bool(self.point.value - height < 0.7 * step.direction.predicted)


def _shrink(direction: Direction, ratio: float) -> float:
    """Return the ε that a parabola through the failed trial suggests."""
    factor = min(max(0.5 / (1 - ratio), 0.1), 0.5)
    # At a vertex of the model the step is the same for a whole range of ε. Skip that range.
    binding = direction.epsilon * direction.energy / direction.predicted
    return direction.epsilon * factor * max(binding, 1e-6)
