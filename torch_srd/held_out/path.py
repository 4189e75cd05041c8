"""The path of the weight decay: from weak to strong, since a strong one kills units for good.

Even the first may be too strong, if the weights must grow a lot, as for targets in the thousands.
So if it shows no overfitting, a stage without decay finds the weights' true size.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

from ..records import record

# The first decay makes the penalty on weights of the reference size this fraction of the objective.
_FIRST_PENALTY = 0.05
# A small or zero start says nothing of the weights to come. This is a small network's norm².
_LEAST_SQUARED_NORM = 100.0
_FACTOR = 2.0
# A decay is kept while each check gains this fraction of the held-out objective.
_GAIN = 0.02
# The path ends after this many decays in a row that were no better than the one before...
_MOST_FAILURES = 5
# ... or this many, once the training objective alone rises above the best held-out one.
_MOST_UNDERFITTED = 2
_STRONGEST = 2.0**16
# On minibatches the step size and the groups' weights swing about for so many first steps, and a
# new decay takes so many to show.
_UNSETTLED_BATCHES = 48
_FEWEST_BATCHES = 16
_MOST_SLOW_CHECKS = 8  # Without decay, separable classes would gain a little forever.
_OVERFIT = 1.1  # The held-out objective over the training one has grown by this factor.
_GROWING = 1.1  # And so has norm² from one check to the next.


@record("reading", "held_out training squared_norm")
@dataclass(frozen=True)
class Reading:
    held_out: float
    training: float
    squared_norm: float

    @property
    def ratio(self) -> float:
        return self.held_out / self.training if self.training > 0 else math.inf


@record(
    "decay_path", "given reference best last previous first_ratio strength failures age slow_checks"
)
@dataclass(frozen=True)
class DecayPath:
    #: The user's own first decay, or 0.
    given: float
    #: The weights' usual norm², and the best held-out objective. They give the decay its unit.
    reference: float
    best: float
    #: The last check, and the one at the end of the last decay.
    last: Reading
    previous: Reading
    first_ratio: float = 0.0
    #: The decay over the first one.
    strength: float = 1.0
    failures: int = 0
    #: The minibatch steps under this decay.
    age: int = -_UNSETTLED_BATCHES
    #: The checks in a row that have gained little.
    slow_checks: int = 0

    @staticmethod
    def at(given: float, held_out: float, squared_norm: float) -> DecayPath:
        start = Reading(math.inf, math.inf, squared_norm)
        return DecayPath(given, max(squared_norm, _LEAST_SQUARED_NORM), held_out, start, start)

    @property
    def weight_decay(self) -> float:
        return self.strength * (self.given or 2 * _FIRST_PENALTY * abs(self.best) / self.reference)

    @property
    def has_ended(self) -> bool:
        return self.failures >= _MOST_FAILURES or self.strength > _STRONGEST

    def after(self, now: Reading, batches: int) -> DecayPath:
        """`batches` counts the minibatch steps since the last check. It is 0 on a full batch."""
        best, first_ratio = min(self.best, now.held_out), self.first_ratio or max(now.ratio, 1.0)
        path = replace(self, best=best, last=now, first_ratio=first_ratio, age=self.age + batches)
        path = replace(path, slow_checks=0 if _gains(now, self.last) else self.slow_checks + 1)
        if self._is_gaining(now) or (batches and path.age < _FEWEST_BATCHES):
            return path
        gained, path = _gains(now, self.previous), replace(path, previous=now, age=0)
        if self.strength == 1 and not self.given and now.ratio < _OVERFIT * first_ratio:
            return replace(path, strength=0.0)
        if not self.strength:
            reference = max(self.reference, now.squared_norm) if gained else self.reference
            return replace(path, strength=_FACTOR, reference=reference)
        failures = 0 if gained else self.failures + 1
        if failures >= _MOST_UNDERFITTED and now.training > max(best, self.previous.training):
            failures = _MOST_FAILURES
        return replace(path, strength=self.strength * _FACTOR, failures=failures)

    def _is_gaining(self, now: Reading) -> bool:
        last = self.last
        if self.strength or _gains(now, last):
            return _gains(now, last)
        # Weights that are far too small gain little at first, however fast they grow.
        if now.squared_norm > _GROWING * last.squared_norm:
            return not _gains(last, now)
        return now.held_out < last.held_out and self.slow_checks < _MOST_SLOW_CHECKS


def _gains(new: Reading, old: Reading) -> bool:
    return new.held_out + _GAIN * abs(new.held_out) < old.held_out
