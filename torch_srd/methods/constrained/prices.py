"""The constraints' prices in the exact penalty: where they start, and when they rise and fall."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from ...pieces.evaluation import norm, to_array
from ...problem.constraints import natural_prices, violations
from ...problem.point import Point
from ...records import record
from ..outcome import Outcome, Status

# The first price, and the least, in units of the objective's slope over the constraint's.
_FIRST, _FIRST_OF_FACE = 3.0, 100.0
# A price stays this far above its multiplier. It rises by one factor and falls by the other.
_MARGIN, RISE, _FALL = 2.0, 4.0, 0.5
# A step must leave at most this share of the violations whose multipliers have reached their price.
_PROGRESS = 0.9
# No step may multiply a violation by this, beyond what a move of the parameters' size explains.
_FAR = 10
# If it gains this multiple of what was predicted, only so small a move counts.
_WINDFALL, _NEAR = 100, 1e-4
# A verdict is checked again if the balance is worse than this many roots of the rounding, and the
# scales are this far above those that a run from here would start with.
_BALANCE, _INFLATED = 10, 30


@record("prices", "current least slopes entries")
@dataclass(frozen=True)
class Prices:
    """For each constraint, and then each face of the box."""

    current: np.ndarray
    least: np.ndarray
    #: The length of its gradient where the run began.
    slopes: np.ndarray
    #: The entries whose faces these are, if not all.
    entries: np.ndarray | None = None

    def raised(self, which: np.ndarray, factor: float = RISE) -> Prices:
        return replace(self, current=np.where(which, factor, 1) * self.current)


def first_prices(point: Point, count: int, quick: bool) -> Prices:
    natural, slopes = natural_prices(point, quick)
    least = natural * np.where(np.arange(len(natural)) < count, _FIRST, _FIRST_OF_FACE)
    return Prices(least, least, slopes)


def with_firm_faces(prices: Prices, count: int) -> Prices:
    """A bound must withstand all the constraints together, since a trial never crosses it."""
    current = prices.current.copy()
    current[count:] = current[count:].clip(_MARGIN * (current[:count] @ prices.slopes[:count]))
    return replace(prices, current=current)


def _multipliers(point: Point, outcome: Outcome) -> np.ndarray:
    last = outcome.state.past.last if outcome.state.smoothing is None else None
    weights = outcome.direction.weights if last is None else last.weights
    return np.abs(weights[point.evaluation.own_count : len(point.evaluation.values)])


def too_low(
    point: Point, outcome: Outcome, prices: Prices, count: int, allowed: np.ndarray
) -> np.ndarray:
    """Return which prices must rise. Violations up to `allowed` count as none."""
    capped = _multipliers(point, outcome) >= (1 - 1e-6) * prices.current
    before, after = violations(point), violations(outcome.point)
    short = after > allowed
    if outcome.status is Status.RUNNING:
        short &= capped
        worth = prices.current * short
        short &= worth @ after > _PROGRESS * (worth @ before)
    short[count:] = capped[count:] & (outcome.status is not Status.CONVERGED)
    return short


def ran_away(point: Point, outcome: Outcome, prices: Prices) -> np.ndarray:
    """Return which constraints a step left far behind. Out there f may outrun any price."""
    before, moved = violations(point), prices.slopes * max(norm(point.x), 1.0)
    # A gain that the model did not foresee, as a long probe finds, may come from the violation.
    windfall = point.value - outcome.point.value > _WINDFALL * outcome.direction.predicted
    return violations(outcome.point) > _FAR * (before + (_NEAR if windfall else 1.0) * moved)


def are_stale(old: Prices, fresh: Prices, point: Point, outcome: Outcome) -> bool:
    """Whether scales from a steeper place hide a violation, or drown the objective's slope."""
    size = max(norm(point.x), 1.0)
    broken = violations(point) > point.roundoff**0.75 * fresh.slopes * size
    if (broken & (old.slopes > _INFLATED * fresh.slopes)).any():
        return True
    if not (old.current > _INFLATED * fresh.current).any():
        return False
    slope, direction = norm(point.gradients(point.maximiser[None])[0]), outcome.direction
    return direction.stationarity + direction.gap / size > _BALANCE * point.roundoff**0.5 * slope


def dominates(point: Point, start: Point) -> bool:
    """Whether the penalty has left the objective no say, so that higher prices change nothing."""
    penalty = (point.value - start.value) * math.sqrt(point.roundoff) / 10
    if not penalty > abs(start.value):
        return False
    slope = norm(start.gradients(start.maximiser[None])[0])
    return penalty > slope * max(float(np.abs(to_array(start.x)).max()), 1.0)


def adjusted(prices: Prices, point: Point, outcome: Outcome, count: int) -> Prices:
    """Keep the prices a little above the multipliers: a high one cuts steps along a curve short."""
    multipliers, past = _multipliers(point, outcome), outcome.state.past
    free = multipliers < (1 - 1e-6) * point.objective.prices
    # Cuts that are carried on have the old prices built in.
    may_fall = free & (past.last is None or past.last.cuts is None)
    may_fall[count:] = False
    least = np.where(multipliers > 0, _FALL**10, 1) * prices.least
    fallen = np.minimum(np.maximum(_FALL * prices.current, least), prices.current)
    current = np.where(may_fall, fallen, prices.current)
    return replace(prices, current=np.maximum(current, _MARGIN * multipliers * free))
