"""The constraints' multipliers on minibatches, steered by each batch's violations."""

from __future__ import annotations

import warnings
from dataclasses import dataclass

import numpy as np

from ...pieces.labels import extended
from ...problem.constraints import balancing_multipliers
from ...problem.point import Point
from ...records import record

# A multiplier's change for a typical violation, and its lead while that lasts, in its own units.
# Without the lead, it and the parameters would chase each other in circles.
_RATE, _LEAD = 0.04, 0.7
# The newest batch's share in a constraint's running mean and mean square.
_MEAN, _SQUARE = 0.1, 0.05
# The lead looks as many steps ahead as the momentum lags.
_AHEAD = 10
# A multiplier's unit is its own size, but at least this share of its natural price.
_LEAST_UNIT = 0.3
# A constraint that cannot be met must not overflow its multiplier.
_MOST = 1e6
# The typical violation is known after so many visits, and is at least the newest over this.
_FIRST_VISITS, _OUTLIER = 4, 10
# A constraint that comes in few batches moves faster, as far as one in this many.
_RAREST = 25

_CHANGED_COUNT = (
    "the number of constraints changed between batches, and they are known only by their position, "
    "so their multipliers are mixed up. Return as many each time, or list tensors that each come "
    "from group_means, as in [means - high, low - means]."
)


@record("multipliers", "labels table")
@dataclass(frozen=True)
class Multipliers:
    labels: np.ndarray
    #: Rows: the multiplier, its natural price, the running mean and mean square, the visits, the
    #: last value, the variance between batches and the mean's drift. The last three may be absent.
    table: np.ndarray


def batch_multipliers(
    point: Point, values: np.ndarray, old: Multipliers | None, steps: int
) -> tuple[np.ndarray, Multipliers]:
    """Return the weights of this batch's constraints, and the state for the next."""
    evaluation, named = point.evaluation, point.evaluation.identity.constraints
    if named is not None:
        present = named.names
    else:
        present = np.arange(len(values))
        if old is not None and len(old.labels) != len(present):
            warnings.warn(_CHANGED_COUNT, stacklevel=2)
    labels, place, table = extended((old.labels, old.table) if old else None, present, 8)
    multiplier, natural, mean, earlier, visits, last, noise, drift = table[:, place]
    if not visits.all():
        natural = np.where(visits > 0, natural, balancing_multipliers(point, False)[0])
    known, visits = visits > 0, visits + 1
    newest = np.maximum(_SQUARE, 1 / visits)
    square = earlier + newest * (values**2 - earlier) + 1e-300
    noise += newest * (known * (values - last) ** 2 / 2 - noise)
    # A mean that lags feeds the swings, so it is smoothed only as far as the noise asks.
    noisy = (noise / square).clip(_MEAN**2, 1)
    newest = np.maximum(_MEAN / np.sqrt(noisy), 1 / visits)
    move = newest * (values - mean)
    mean, drift = mean + move, drift + newest * (known * move - drift)
    # A violation that went into its own yardstick would count for less the larger it is.
    typical = np.where(
        visits < _FIRST_VISITS, square, np.maximum(earlier, (values / _OUTLIER) ** 2)
    )
    rate = _RATE * np.sqrt(np.minimum(steps / visits, _RAREST))
    change = (rate * values / np.sqrt(typical + 1e-300)).clip(-1, 1)
    floor, most = _LEAST_UNIT * natural, _MOST * natural
    least, unit = -most * evaluation.equal, np.maximum(np.abs(multiplier), floor)
    # As a factor 1 + change, noise alone would shrink it, and only a lasting violation hold it up.
    scaled = multiplier * np.exp(np.sign(multiplier) * change)
    multiplier = np.where(unit > floor, scaled, multiplier + floor * change).clip(least, most)
    table[:, place] = multiplier, natural, mean, square, visits, values, noise, drift
    foreseen = mean + _AHEAD * (1 - noisy) * drift * visits / steps
    lead = _LEAD * unit * foreseen / np.sqrt(square)
    return (multiplier + lead).clip(least, most), Multipliers(labels, table)
