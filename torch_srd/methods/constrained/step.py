"""A full-batch step under constraints or bounds.

The step lowers f plus an exact penalty, with a price for each constraint. A multiplier that reaches
its price shows that the price is too low. Small problems treat their bounds as constraints too.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...problem.constraints import violations
from ...problem.point import Point
from ...subproblems.route import jacobian_is_quick, jacobian_is_within_reach
from ..accelerated.carried import Carried
from ..accelerated.smoothing import suits_smoothing
from ..accelerated.step import accelerated_step
from ..outcome import Outcome, Settings, Status
from .feasibility import less_violated, rounding_level
from .prices import (
    RISE,
    Prices,
    adjusted,
    are_stale,
    dominates,
    first_prices,
    ran_away,
    too_low,
    with_firm_faces,
)
from .projected import projected_step
from .working_set import MOST_WITH_FACES, all_press, choose_entries, outside_of

# A network needs many steps to become feasible, however high the prices are.
_SLOW_RISE = 1.1
# After so many rises in one step, a step that moves is taken as it is.
_PATIENCE, _MOST_RISES = 8, 60
# A clipped step that gains less than this share of f is crawling.
_CRAWL = 1e-4
_MOST_TIES, _MOST_WORKING_SETS = 64, 6


def constrained_step(
    start: Point, settings: Settings, carried: Carried | None, prices: Prices | None
) -> tuple[Outcome, Prices | None]:
    outcome, after = _bounded_step(start, settings, carried, prices)
    if outcome.status is not Status.CONVERGED or start.objective.convex:
        return outcome, after
    # A penalised step follows one side of a downward kink, and that side may be the blocked one.
    for tried, side in enumerate(start.other_sides()):
        if tried == _MOST_TIES:
            return replace(outcome, status=Status.STALLED), after
        other, its_prices = _bounded_step(side, settings, Carried(outcome.state.reach), after)
        if other.status is Status.RUNNING:
            return replace(other, point=start.like(other.point)), its_prices
    return outcome, after


def _bounded_step(
    start: Point, settings: Settings, carried: Carried | None, prices: Prices | None
) -> tuple[Outcome, Prices | None]:
    """Keep the bounds as faces in the QP, for all entries or for some, or else by clipping."""
    if start.box is not None and prices is not None and prices.entries is not None:
        outcome, after = _working_set_step(start, settings, carried, prices, prices.entries)
        if outcome.status is not Status.STALLED or after is not None:
            return outcome, after
        carried, prices = None, None
    quick = settings.gram != "atoms" and jacobian_is_quick(start)
    may_face = start.box is not None and len(start.x) <= MOST_WITH_FACES
    faced = prices is not None and len(prices.current) > len(violations(start))
    faces = may_face and (quick or faced)
    outcome, after = _checked_step(start, settings, carried, prices, quick, faces)
    if start.box is None or faces or not _is_jammed(start, outcome, quick):
        return outcome, after
    if may_face:
        return _checked_step(start, settings, None, None, quick, True)
    entries = choose_entries(start, start.gradients(outcome.direction.weights[None])[0])
    if entries is None or not jacobian_is_within_reach(start):
        return outcome, after
    exact = _working_set_step(start, settings, None, None, entries)
    gave_up = exact[0].status is Status.STALLED and outcome.status is Status.RUNNING
    return (outcome, after) if gave_up else exact


def _is_jammed(start: Point, outcome: Outcome, quick: bool) -> bool:
    """Clipped steps can crawl or stop where a kink meets a bound."""
    if outcome.status is not Status.RUNNING:
        return outcome.status is Status.STALLED
    gain, kinked = start.value - outcome.point.value, start.objective.terms.kinks is not None
    return quick and kinked and 0 <= gain < _CRAWL * abs(start.value)


def _working_set_step(
    start: Point,
    settings: Settings,
    carried: Carried | None,
    prices: Prices | None,
    entries: np.ndarray,
) -> tuple[Outcome, Prices | None]:
    for _ in range(_MOST_WORKING_SETS):
        held = outside_of(entries, start)
        outcome, after = _checked_step(start.pinning(held), settings, carried, prices, True, True)
        outcome = replace(outcome, point=start.like(outcome.point))
        if outcome.status is Status.RUNNING:
            return outcome, after and replace(after, entries=entries)
        gradient = start.gradients(outcome.direction.weights[None])[0]
        if all_press(start, gradient, held):
            return outcome, after and replace(after, entries=entries)
        if (chosen := choose_entries(start, gradient)) is None:
            break
        entries, carried, prices = chosen, None, None
    return replace(outcome, status=Status.STALLED), None


def _checked_step(
    start: Point,
    settings: Settings,
    carried: Carried | None,
    prices: Prices | None,
    quick: bool,
    faces: bool,
) -> tuple[Outcome, Prices | None]:
    outcome, after = _priced_step(start, settings, carried, prices, quick, faces)
    if outcome.status is Status.CONVERGED and after and _is_in_doubt(start, outcome):
        point = start.with_faces() if faces else start
        fresh = first_prices(point, sum(start.evaluation.layout.constraints), quick)
        if are_stale(after, fresh, point, outcome):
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
        prices, carried = first_prices(point, count, quick), None
    if quick and not suits_smoothing(point, settings.gram):
        settings = replace(settings, gram="jacobian")
    for rises in range(_MOST_RISES):
        prices = with_firm_faces(prices, count)
        point = point.priced(prices.current)
        outcome = step(point, settings, carried)
        rounding = rounding_level(point, outcome, prices.slopes, quick)
        allowed = np.maximum(rounding, settings.tol or 0.0)
        if settings.tol is not None and rises < _PATIENCE and not dominates(point, start):
            allowed[:] = settings.tol
        short = too_low(point, outcome, prices, count, allowed)
        moved = outcome.status is Status.RUNNING
        if (far := ran_away(point, outcome, prices)).any():
            prices = prices.raised(far)
            continue
        if not short.any():
            break
        if outcome.state.smoothing is not None:
            prices = prices.raised(short, _SLOW_RISE)
            break
        if dominates(point, start):
            if moved:
                break
            return _at_a_violation(start, _unpriced(outcome, start), prices, count)
        worse = violations(outcome.point)[short].sum() > violations(point)[short].sum()
        prices = prices.raised(short)
        if moved and (rises >= _PATIENCE or not (worse or short[count:].any())):
            break
    else:
        outcome = replace(outcome, status=Status.STALLED, point=point, step_size=0.0)
    unmet = settings.tol is not None and violations(point).max(initial=0) > settings.tol
    if unmet and outcome.status is Status.CONVERGED:
        outcome = replace(outcome, status=Status.STALLED)
    return _unpriced(outcome, start), adjusted(prices, point, outcome, count)


def _at_a_violation(
    start: Point, outcome: Outcome, prices: Prices, count: int
) -> tuple[Outcome, Prices]:
    """The penalty rules and the search has ended: look once more, at the violation alone."""
    own = prices.current[:count]
    if (better := less_violated(start, own, outcome.direction.weights)) is None:
        return replace(outcome, status=Status.INFEASIBLE), prices
    # The prices must pay for this move, or the next step would undo it.
    gain = float(own @ (violations(start) - violations(better)))
    factor = RISE * max((better.value - start.value) / gain, 1.0)
    moved = replace(outcome, status=Status.RUNNING, point=better)
    return moved, prices.raised(np.ones(len(prices.current), bool), factor)


def _is_in_doubt(point: Point, outcome: Outcome) -> bool:
    """Whether any constraint or bound may have had a say in the verdict."""
    own, count = point.evaluation.own_count, len(point.evaluation.values)
    pressed = outcome.direction.weights[own:count].any() or violations(point).any()
    return bool(pressed) or point.box is not None


def _unpriced(outcome: Outcome, start: Point) -> Outcome:
    direction, count = outcome.direction, len(start.evaluation.values)
    weights = np.delete(direction.weights, slice(count, len(outcome.point.evaluation.values)))
    end = start.like(outcome.point)
    return replace(outcome, point=end, direction=replace(direction, weights=weights))
