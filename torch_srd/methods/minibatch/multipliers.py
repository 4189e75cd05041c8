"""The constraints' multipliers on minibatches, steered by each batch's violations."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...pieces.labels import joined
from ...problem.constraints import natural_prices
from ...problem.point import Point
from ...records import record

# A multiplier's change for a typical violation, and its lead while that lasts, in its own units.
# Without the lead, it and the parameters would chase each other in circles.
_RATE, _LEAD = 0.04, 0.7
# The newest batch's share in a constraint's running mean and mean square.
_MEAN, _SQUARE = 0.1, 0.05
# A multiplier's unit is its own size, but at least this share of its natural price.
_LEAST_UNIT = 0.3
# A constraint that cannot be met must not overflow its multiplier.
_MOST = 1e6


@record("multipliers", "labels table")
@dataclass(frozen=True)
class Multipliers:
    labels: np.ndarray
    #: Rows: the multiplier, its natural price, the running mean and mean square, and the visits.
    table: np.ndarray


def batch_multipliers(point: Point, old: Multipliers | None) -> tuple[np.ndarray, Multipliers]:
    """Return the weights of this batch's constraints, and the state for the next."""
    evaluation = point.evaluation
    values, named = evaluation.values[evaluation.own_count :], evaluation.constraint_labels
    present = np.arange(len(values)) if named is None else named
    labels = np.unique(joined([present] if old is None else [old.labels, present]))
    place, table = labels.searchsorted(present), np.zeros((5, len(labels)))
    if old is not None:
        table[:, labels.searchsorted(old.labels)] = old.table
    multiplier, natural, mean, square, visits = table[:, place]
    if not visits.all():
        natural = np.where(visits > 0, natural, natural_prices(point, False)[0])
    visits += 1
    mean += np.maximum(_MEAN, 1 / visits) * (values - mean)
    square += np.maximum(_SQUARE, 1 / visits) * (values**2 - square)
    unit = np.maximum(np.abs(multiplier), _LEAST_UNIT * natural) / np.sqrt(square + 1e-300)
    most = _MOST * natural
    least = -most * evaluation.equal
    multiplier = (multiplier + _RATE * unit * values).clip(least, most)
    table[:, place] = multiplier, natural, mean, square, visits
    return (multiplier + _LEAD * unit * mean).clip(least, most), Multipliers(labels, table)
