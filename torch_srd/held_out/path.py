"""The path of the weight decay: from weak to strong, since a strong one kills units for good.

The first decay follows the weights' size and what they have gained. So it cannot hold back weights
that must grow a lot, as for targets in the thousands. Every objective here counts from the losses'
floor, so that neither their scale nor their offset matters.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

from ..records import record

# At strength 1, the penalty on weights of the reference size is this fraction of the objective.
_FIRST_PENALTY = 0.05
# A small or zero start says nothing of the weights to come. This is a small network's norm².
_LEAST_SQUARED_NORM = 100.0
_FACTOR = 2.0
# The objective counts for no more than this many times its fall, until the first decay is over.
_WORTH_OF_GAIN = 5
# A decay is kept while each check gains this fraction of the held-out objective.
_GAIN = 0.02
# And this fraction of its standard error. On separable classes a few rows hold all the loss.
_GAIN_OVER_NOISE = 0.1
# The path ends after this many decays in a row that were no better than the one before...
_MOST_FAILURES = 5
# ... or this many, once the training objective alone rises above the best held-out one.
_MOST_UNDERFITTED = 2
_STRONGEST = 2.0**16
# On minibatches the step size and the groups' weights swing about for so many first steps, and a
# new decay takes so many to show.
_UNSETTLED_BATCHES = 48
FEWEST_BATCHES = 16
# A model that neither overfits nor is held back by the decay may gain less for so many checks.
_PATIENCE = 8
_COST_OF_NO_GAIN = 8  # A check that is no better than the best counts for this many.
# A full-batch check on fewer calls than a network's usual step counts for that much less.
_USUAL_CALLS = 8
# It overfits once the held-out objective's lead has grown by this fraction, and by this much noise.
_OVERFIT = 0.1
_STANDARD_ERRORS = 2
_GROWING = 1.1  # Weights that are far too small gain little, while norm² grows by this a check.
_LARGER = 1.01


@record("reading", "held_out training squared_norm")
@dataclass(frozen=True)
class Reading:
    held_out: float
    training: float
    squared_norm: float


@dataclass(frozen=True)
class Progress:
    """What else a check has found."""

    #: The least that the objective could be, and how far it has fallen on the validation rows.
    floor: float
    gain: float
    #: Its standard error there, or NaN.
    noise: float
    #: The minibatch steps since the last check, or 0, and the calls of the closure in the last.
    batches: int
    calls: int

    @property
    def effort(self) -> float:
        return min(self.batches / FEWEST_BATCHES or self.calls / _USUAL_CALLS, 1.0)


@record(
    "decay_path",
    "given reference best last previous first_ratio strength failures age slow_checks floor "
    "first_gap gain is_cut_short",
)
@dataclass(frozen=True)
class DecayPath:
    #: The user's own first decay, or 0.
    given: float
    #: The weights' usual norm², and the best held-out objective. They give the decay its unit.
    reference: float
    best: float
    #: The last check that gained, and the one at the end of the last decay.
    last: Reading
    previous: Reading
    #: Formats before 4 stored it in place of `first_gap`.
    first_ratio: float = 0.0
    #: The decay over the first one.
    strength: float = 1.0
    failures: int = 0
    #: The minibatch steps under this decay.
    age: int = -_UNSETTLED_BATCHES
    #: The checks that did not gain, but were waited out.
    slow_checks: float = 0
    #: The least that the objective could be, as far as has been seen.
    floor: float = 0.0
    #: The held-out objective's lead over the training one, at the first check.
    first_gap: float | None = None
    #: The most that the objective on the validation rows has fallen.
    gain: float = math.inf
    #: Whether the next check is the last, for want of epochs.
    is_cut_short: bool = False

    @staticmethod
    def at(given: float, held_out: float, floor: float, squared_norm: float) -> DecayPath:
        start = Reading(math.inf, math.inf, squared_norm)
        reference = max(squared_norm, _LEAST_SQUARED_NORM)
        return DecayPath(given, reference, held_out, start, start, floor=floor, gain=0.0)

    @property
    def weight_decay(self) -> float:
        worth = min(self.unit, _WORTH_OF_GAIN * self.gain) if self.strength == 1 else self.unit
        return self.strength * (self.given or 2 * _FIRST_PENALTY * worth / self.reference)

    @property
    def unit(self) -> float:
        return abs(self.best - self.floor)

    @property
    def has_ended(self) -> bool:
        return self.failures >= _MOST_FAILURES or self.strength > _STRONGEST

    def after(self, now: Reading, progress: Progress) -> DecayPath:
        path = replace(
            self,
            best=min(self.best, now.held_out),
            floor=min(self.floor, progress.floor),
            gain=max(self.gain, progress.gain),
            age=self.age + progress.batches,
        )
        if self.is_cut_short:
            return replace(path, failures=_MOST_FAILURES)
        if path.first_gap is None:
            path = replace(path, first_gap=max(now.held_out - now.training, 0.0))
        if self.strength <= 1 and now.held_out < self.best:
            path = replace(path, reference=max(now.squared_norm, _LEAST_SQUARED_NORM))
        may_learn = now.training < self.previous.training and not path._overfits(now, progress)
        is_growing = may_learn and now.squared_norm > _GROWING * self.last.squared_norm
        if is_growing or path._gains(now, self.last, progress):
            # Separable classes gain for ever as the weights grow, so that buys no more patience.
            is_larger = now.squared_norm > _LARGER * self.last.squared_norm
            return replace(path, last=now, slow_checks=self.slow_checks if is_larger else 0)
        if may_learn and self.slow_checks < _PATIENCE:
            cost = progress.effort * (1 if now.held_out < self.best else _COST_OF_NO_GAIN)
            return replace(path, slow_checks=self.slow_checks + cost)
        path = replace(path, last=now)
        if progress.batches and path.age < FEWEST_BATCHES:
            return path
        failures = 0 if path._gains(now, self.previous, progress) else self.failures + 1
        if failures >= _MOST_UNDERFITTED and now.training > max(path.best, self.previous.training):
            failures = _MOST_FAILURES
        strength = self.strength * _FACTOR or _FACTOR
        return replace(path, previous=now, age=0, strength=strength, failures=failures)

    def _gains(self, new: Reading, old: Reading, progress: Progress) -> bool:
        fall = old.held_out - new.held_out
        is_lost_in_noise = fall <= _GAIN_OVER_NOISE * progress.noise
        return fall > _GAIN * abs(new.held_out - self.floor) and not is_lost_in_noise

    def _overfits(self, now: Reading, progress: Progress) -> bool:
        lead = now.held_out - now.training - (self.first_gap or 0.0)
        return lead > _OVERFIT * self.unit and not lead <= _STANDARD_ERRORS * progress.noise
