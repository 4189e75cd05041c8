"""The ρ in the exact penalty Σ ρᵢ · violationᵢ: where they start, and when they rise and fall."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from ....problem.constraints import balancing_multipliers, violations
from ....problem.point import Point
from ....tensors import norm, to_array
from ..state import PenaltyParameters, Result

_FIRST = 3.0  # The first ρ, and the least, over the multiplier that would balance f alone.
_FIRST_OF_FACE = 100.0  # The same for a bound, which no trial may cross.
_MARGIN = 2.0  # ρ stays this far above its multiplier, so that the penalty is exact.
RISE = 4.0  # ρ rises quickly, since each rise repeats a step.
_FALL = 0.5  # It falls slowly, so that it does not oscillate.
# A step must leave at most this fraction of the violations whose multipliers are at their ρ.
_PROGRESS = 0.9
# No step may multiply a violation by this, beyond what a move of the parameters' size explains.
_FAR = 10
_WINDFALL = 100  # A gain this far above the predicted one may come from a violation.
_NEAR = 1e-4  # Then only this fraction of the parameters' size explains one.
_BALANCE = 10  # A verdict is doubted if f's slope cancels worse than this many √rounding.
_INFLATED = 30  # And if ρ is this far above what a run from here would start with.


def raised(
    penalties: PenaltyParameters, which: np.ndarray, factor: float = RISE
) -> PenaltyParameters:
    return replace(penalties, current=np.where(which, factor, 1) * penalties.current)


def initial_penalties(point: Point, count: int, assembles: bool) -> PenaltyParameters:
    natural, slopes = balancing_multipliers(point, assembles)
    # The pieces inside an `AtMost` go by its ρ.
    slopes[point.evaluation.inside_limits] = 0
    least = natural * np.where(np.arange(len(natural)) < count, _FIRST, _FIRST_OF_FACE)
    return PenaltyParameters(least, least, slopes)


def with_firm_faces(penalties: PenaltyParameters, count: int) -> PenaltyParameters:
    """A bound must withstand all the constraints together, since a trial never crosses it."""
    current = penalties.current.copy()
    current[count:] = current[count:].clip(_MARGIN * (current[:count] @ penalties.slopes[:count]))
    return replace(penalties, current=current)


def _multipliers(point: Point, result: Result) -> np.ndarray:
    last = result.state.model_state.last if result.state.moves is None else None
    weights = result.direction.weights if last is None else last.weights
    sizes = np.abs(weights[point.evaluation.piece_count : len(point.evaluation.values)])
    return np.where(point.evaluation.inside_limits, 0.0, sizes)


def too_low(
    point: Point, result: Result, penalties: PenaltyParameters, count: int, allowed: np.ndarray
) -> np.ndarray:
    """Return which ρ must rise. Violations up to `allowed` count as none."""
    capped = _multipliers(point, result) >= (1 - 1e-6) * penalties.current
    before, after = violations(point), violations(result.point)
    short = after > allowed
    if result.has_moved:
        short &= capped
        worth = penalties.current * short
        short &= worth @ after > _PROGRESS * (worth @ before)
    short[count:] = capped[count:] & (not result.has_converged)
    return short


def ran_away(point: Point, result: Result, penalties: PenaltyParameters) -> np.ndarray:
    """Return which constraints a step left far behind. Out there f may outrun any ρ."""
    before, moved = violations(point), penalties.slopes * max(norm(point.x), 1.0)
    # A gain that the model did not foresee, as a long probe finds, may come from the violation.
    windfall = point.value - result.point.value > _WINDFALL * result.direction.predicted
    return violations(result.point) > _FAR * (before + (_NEAR if windfall else 1.0) * moved)


def are_stale(
    old: PenaltyParameters, fresh: PenaltyParameters, point: Point, result: Result
) -> bool:
    """Whether scales from a steeper place hide a violation, or drown the objective's slope."""
    size = max(norm(point.x), 1.0)
    broken = violations(point) > point.roundoff**0.75 * fresh.slopes * size
    if (broken & (old.slopes > _INFLATED * fresh.slopes)).any():
        return True
    if not (old.current > _INFLATED * fresh.current)[~point.evaluation.inside_limits].any():
        return False
    slope, direction = norm(point.gradients(point.maximiser[None])[0]), result.direction
    return direction.stationarity + direction.gap / size > _BALANCE * point.roundoff**0.5 * slope


def dominates(point: Point, start: Point) -> bool:
    """Whether the penalty so outweighs f and its slope that a higher ρ changes nothing."""
    penalty = (point.value - start.value) * math.sqrt(point.roundoff) / 10
    if not penalty > abs(start.value):
        return False
    slope = norm(start.gradients(start.maximiser[None])[0])
    return penalty > slope * max(float(np.abs(to_array(start.x)).max()), 1.0)


def adjusted(
    penalties: PenaltyParameters, point: Point, result: Result, count: int
) -> PenaltyParameters:
    """Keep each ρ a little above the multipliers: a high one cuts steps along a curve short."""
    multipliers, model_state = _multipliers(point, result), result.state.model_state
    free = multipliers < (1 - 1e-6) * point.objective.penalty_parameters
    # Cuts that are carried on have the old ρ built in.
    may_fall = free & (model_state.last is None or model_state.last.cuts is None)
    may_fall[count:] = False
    least = np.where(multipliers > 0, _FALL**10, 1) * penalties.least
    fallen = np.minimum(np.maximum(_FALL * penalties.current, least), penalties.current)
    current = np.where(may_fall, fallen, penalties.current)
    return replace(penalties, current=np.maximum(current, _MARGIN * multipliers * free))
