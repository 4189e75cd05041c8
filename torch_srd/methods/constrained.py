"""A full-batch step under constraints or bounds.

The step lowers f plus an exact penalty, with a price for each constraint. A multiplier that reaches
its price shows that the price is too low. Small problems treat their bounds as constraints too.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from ..pieces.evaluation import norm, to_array
from ..problem.constraints import natural_prices, violations
from ..problem.point import Point
from ..records import record
from ..subproblems.route import jacobian_is_quick
from .accelerated.carried import Carried
from .accelerated.smoothing import suits_smoothing
from .accelerated.step import accelerated_step
from .outcome import Outcome, Settings, Status
from .projected import projected_step

# The first price, and the least, in units of the objective's slope over the constraint's.
_FIRST, _FIRST_OF_FACE = 3.0, 100.0
# A price stays this far above its multiplier. It rises by one factor and falls by the other.
_MARGIN, _RISE, _FALL = 2.0, 4.0, 0.5
# A network needs many steps to become feasible, however high the prices are.
_SLOW_RISE = 1.1
# A step must leave at most this share of the violations whose multipliers have reached their price.
_PROGRESS = 0.9
# After so many rises in one step, a step that moves is taken as it is.
_PATIENCE, _MOST_RISES = 8, 60
_MOST_WITH_FACES = 1000
# No step may multiply a violation by this, beyond what a move of the parameters' size explains.
_FAR = 10
# If it gains this multiple of what was predicted, only so small a move counts.
_WINDFALL, _NEAR = 100, 1e-4
# A verdict is checked again if the balance is worse than this many roots of the rounding, and the
# scales are this far above those that a run from here would start with.
_BALANCE, _INFLATED = 10, 30


@record("prices", "current least slopes")
@dataclass(frozen=True)
class Prices:
    """For each constraint, and then each face of the box."""

    current: np.ndarray
    least: np.ndarray
    #: The length of its gradient where the run began.
    slopes: np.ndarray


def constrained_step(
    start: Point, settings: Settings, carried: Carried | None, prices: Prices | None
) -> tuple[Outcome, Prices | None]:
    quick = settings.gram != "atoms" and jacobian_is_quick(start)
    may_face = start.box is not None and len(start.x) <= _MOST_WITH_FACES
    faced = prices is not None and len(prices.current) > len(violations(start))
    faces = may_face and (quick or faced)
    outcome, after = _priced_step(start, settings, carried, prices, quick, faces)
    if outcome.status is Status.STALLED and may_face and not faces:
        # Clipped steps can jam where a kink meets a bound.
        return _priced_step(start, settings, None, None, quick, True)
    if outcome.status is Status.CONVERGED and after and _is_in_doubt(start, outcome):
        point = start.with_faces() if faces else start
        fresh = _first_prices(point, sum(start.evaluation.layout.constraints), quick)
        if _are_stale(after, fresh, point, outcome):
            return _priced_step(start, settings, Carried(outcome.state.reach), fresh, quick, faces)
    return outcome, after


def _priced_step(
    start: Point,
    settings: Settings,
    carried: Carried | None,
    prices: Prices | None,
    quick: bool,
    faces: bool,
) -> tuple[Outcome, Prices | None]:
    step = accelerated_step if start.box is None or faces else projected_step
    count = sum(start.evaluation.layout.constraints)
    if not (count or faces):
        return step(start, settings, None if prices else carried), None
    point = start.with_faces() if faces else start
    if prices is None or len(prices.current) != len(violations(point)):
        prices, carried = _first_prices(point, count, quick), None
    if quick and not suits_smoothing(point, settings.gram):
        settings = replace(settings, gram="jacobian")
    for rises in range(_MOST_RISES):
        prices = _with_firm_faces(prices, count)
        point = point.priced(prices.current)
        outcome = step(point, settings, carried)
        short = _too_low(point, outcome, prices, count, settings.tol)
        moved = outcome.status is Status.RUNNING
        if (far := _ran_away(point, outcome, prices)).any():
            prices = replace(prices, current=np.where(far, _RISE, 1) * prices.current)
            continue
        if not short.any():
            break
        if outcome.state.smoothing is not None:
            prices = replace(prices, current=np.where(short, _SLOW_RISE, 1) * prices.current)
            break
        if _dominates(point, start):
            outcome = outcome if moved else replace(outcome, status=Status.INFEASIBLE)
            break
        worse = violations(outcome.point)[short].sum() > violations(point)[short].sum()
        prices = replace(prices, current=np.where(short, _RISE, 1) * prices.current)
        if moved and (rises >= _PATIENCE or not (worse or short[count:].any())):
            break
    else:
        outcome = replace(outcome, status=Status.STALLED, point=point, step_size=0.0)
    return _unpriced(outcome, start), _adjusted(prices, point, outcome, count)


def _first_prices(point: Point, count: int, quick: bool) -> Prices:
    natural, slopes = natural_prices(point, quick)
    least = natural * np.where(np.arange(len(natural)) < count, _FIRST, _FIRST_OF_FACE)
    return Prices(least, least, slopes)


def _with_firm_faces(prices: Prices, count: int) -> Prices:
    """A bound must withstand all the constraints together, since a trial never crosses it."""
    current = prices.current.copy()
    current[count:] = current[count:].clip(_MARGIN * (current[:count] @ prices.slopes[:count]))
    return replace(prices, current=current)


def _multipliers(point: Point, outcome: Outcome) -> np.ndarray:
    last = outcome.state.past.last if outcome.state.smoothing is None else None
    weights = outcome.direction.weights if last is None else last.weights
    return np.abs(weights[point.evaluation.own_count : len(point.evaluation.values)])


def _too_low(
    point: Point, outcome: Outcome, prices: Prices, count: int, tol: float | None
) -> np.ndarray:
    """Return which prices must rise."""
    capped = _multipliers(point, outcome) >= (1 - 1e-6) * prices.current
    before, after = violations(point), violations(outcome.point)
    size = max(float(point.x.abs().max()), point.roundoff**0.25)
    allowed = point.roundoff**0.75 * prices.slopes * size
    short = after > (allowed if tol is None else tol)
    if outcome.status is Status.RUNNING:
        short &= capped
        worth = prices.current * short
        short &= worth @ after > _PROGRESS * (worth @ before)
    short[count:] = capped[count:] & (outcome.status is not Status.CONVERGED)
    return short


def _ran_away(point: Point, outcome: Outcome, prices: Prices) -> np.ndarray:
    """Return which constraints a step left far behind. Out there f may outrun any price."""
    before, moved = violations(point), prices.slopes * max(norm(point.x), 1.0)
    # A gain that the model did not foresee, as a long probe finds, may come from the violation.
    windfall = point.value - outcome.point.value > _WINDFALL * outcome.direction.predicted
    return violations(outcome.point) > _FAR * (before + (_NEAR if windfall else 1.0) * moved)


def _is_in_doubt(point: Point, outcome: Outcome) -> bool:
    """Whether any constraint or bound may have had a say in the verdict."""
    own, count = point.evaluation.own_count, len(point.evaluation.values)
    pressed = outcome.direction.weights[own:count].any() or violations(point).any()
    return bool(pressed) or point.box is not None


def _are_stale(old: Prices, fresh: Prices, point: Point, outcome: Outcome) -> bool:
    """Whether scales from a steeper place hide a violation, or drown the objective's slope."""
    size, direction = max(norm(point.x), 1.0), outcome.direction
    broken = violations(point) > point.roundoff**0.25 * fresh.slopes * size
    if (broken & (old.slopes > _INFLATED * fresh.slopes)).any():
        return True
    if not (old.current > _INFLATED * fresh.current).any():
        return False
    slope = norm(point.gradients(point.maximiser[None])[0])
    return direction.stationarity + direction.gap / size > _BALANCE * point.roundoff**0.5 * slope


def _dominates(point: Point, start: Point) -> bool:
    """Whether the penalty has left the objective no say, so that higher prices change nothing."""
    penalty = (point.value - start.value) * math.sqrt(point.roundoff) / 10
    if not penalty > abs(start.value):
        return False
    slope = norm(start.gradients(start.maximiser[None])[0])
    return penalty > slope * max(float(np.abs(to_array(start.x)).max()), 1.0)


def _adjusted(prices: Prices, point: Point, outcome: Outcome, count: int) -> Prices:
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


def _unpriced(outcome: Outcome, start: Point) -> Outcome:
    direction, count = outcome.direction, len(start.evaluation.values)
    weights = np.delete(direction.weights, slice(count, len(outcome.point.evaluation.values)))
    end = start.like(outcome.point)
    return replace(outcome, point=end, direction=replace(direction, weights=weights))
