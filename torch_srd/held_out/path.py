"""The path of the weight decay: from weak to strong, since a strong one kills units for good."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

from ..records import record

_FACTOR = 2.0
# A decay is kept while each check gains this fraction of the held-out objective.
_GAIN = 0.02
# The path ends after this many decays in a row that were no better than the one before...
_MOST_FAILURES = 5
# ... or this many, once the training objective alone rises above the best held-out one.
_MOST_UNDERFITTED = 2
# On minibatches the step size and the groups' weights swing about for so many first steps, and a
# new decay takes so many to show.
_UNSETTLED_BATCHES = 48
_FEWEST_BATCHES = 16
_STRONGEST = 2.0**16


@record("decay_path", "strength last previous best failures training age")
@dataclass(frozen=True)
class DecayPath:
    #: The decay over the first one.
    strength: float = 1.0
    #: The held-out objective at the last check, at the end of the last decay, and at its best.
    last: float = math.inf
    previous: float = math.inf
    best: float = math.inf
    failures: int = 0
    #: The training objective at the end of the last decay.
    training: float = math.inf
    #: The minibatch steps under this one.
    age: int = -_UNSETTLED_BATCHES

    @property
    def has_ended(self) -> bool:
        return self.failures >= _MOST_FAILURES or self.strength > _STRONGEST

    def after(self, held_out: float, training: float, batches: int) -> DecayPath:
        """`batches` counts the minibatch steps since the last check. It is 0 on a full batch."""
        best, age = min(self.best, held_out), self.age + batches
        if _gains(held_out, self.last) or (batches and age < _FEWEST_BATCHES):
            return replace(self, last=held_out, best=best, age=age)
        failures = 0 if _gains(held_out, self.previous) else self.failures + 1
        if failures >= _MOST_UNDERFITTED and training > max(best, self.training):
            failures = _MOST_FAILURES
        return DecayPath(self.strength * _FACTOR, held_out, held_out, best, failures, training, 0)


def _gains(new: float, old: float) -> bool:
    return new + _GAIN * abs(new) < old
