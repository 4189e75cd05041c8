"""Chooses `lr` for minibatches, by a short run from the start at each of a few values.

No rule finds the step size for every pretrained model, and the training loss is no guide to it.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from operator import length_hint
from typing import Any, NamedTuple

_MOST_BATCHES, _OF_RUN = 40, 0.4
_FACTOR = 4.0
_MOST_RISES, _MOST_FALLS = 3, 2
# Another `lr` must lead by a standard error, and by this fraction of the objective.
_LEAD = 0.1
_LEAD_IF_LONGER = 0.3  # A short run flatters long steps.


class Score(NamedTuple):
    """The validation objective, the least that it could be, and its standard error or NaN."""

    value: float
    floor: float = math.inf
    noise: float = math.nan

    def leads(self, other: Score, by: float = _LEAD) -> bool:
        margin, height = other.value - self.value, self.value - min(self.floor, other.floor)
        return margin > by * height and not margin <= self.noise


def raced_batches(batches: Iterable[Any], max_epochs: int | None) -> int:
    """Return how long each `lr` runs. A short run's race is in proportion."""
    if max_epochs is None or not (epoch := length_hint(batches)):
        return _MOST_BATCHES
    return min(math.ceil(_OF_RUN * max_epochs * epoch), _MOST_BATCHES)


def race(run: Callable[[float], Score], start: Score) -> float:
    """`run` trains at an `lr`, and leaves all as it was. `start` is the untrained model's score."""
    best, lr = run(1.0), 1.0
    ways = (_FACTOR, _MOST_RISES, _LEAD_IF_LONGER), (1 / _FACTOR, _MOST_FALLS, _LEAD)
    for factor, most, lead in ways:
        for power in range(1, most + 1):
            if (score := run(factor**power)).leads(best, lead):
                best, lr = score, factor**power
            elif best.leads(score):
                break
            elif best.leads(start):
                # Near the best `lr`, the score is flat. Far from it, both runs learn little.
                return lr
        if lr != 1:
            break
    return lr
