"""Runs one step of the chosen method, with whatever of its state still applies."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..problem.point import Point
from ..records import record
from ..subproblems.cuts import Cuts, atom_at
from ..subproblems.direction import Direction
from .accelerated.carried import Carried
from .accelerated.step import accelerated_step
from .constrained.prices import Prices
from .constrained.step import constrained_step
from .minibatch.averages import LARGE, Averages
from .minibatch.hindsight import looks_blown_up, looks_familiar, undone
from .minibatch.step import minibatch_step
from .outcome import Outcome, Settings, Share, Status
from .printed.adaptive import adaptive_step
from .printed.basic import basic_step
from .printed.inner_loop import Constants, Schedule
from .regime import Regime, Streak

METHODS = ("accelerated", "basic", "adaptive")
# The metric has the shares of `lr` built in. Starting it again pays only beyond this factor.
_REAL_CHANGE = 2


@record("progress", "x values value table streak schedule carried averages prices")
@dataclass(frozen=True)
class Progress:
    """Where the last step ended, the pieces there, and each method's own state.

    After a step without a trial, the pieces are those where it began.
    """

    x: Tensor
    values: np.ndarray
    value: float
    #: The parameter groups as the metric knows them.
    table: tuple[Share, ...]
    streak: Streak = Streak()
    schedule: Schedule | None = None
    carried: Carried | None = None
    averages: Averages | None = None
    prices: Prices | None = None


def check_takes_constraints(method: str, what: str) -> None:
    if method != "accelerated":
        raise ValueError(f"method={method!r} cannot take {what}. Use the default method.")


def starting_point(
    point: Point, settings: Settings, last: Progress | None
) -> tuple[Point, Progress | None]:
    """Return where to step from, which after a blow-up is one step back, and the state for it."""
    if last is not None and not _same_variables(last, point, settings):
        last = None
    averages = last.averages if last else None
    if last and averages and averages.before is not None:
        suspect = looks_blown_up(point, averages, last.value) and torch.equal(point.x, last.x)
        if suspect and (back := undone(point, averages)):
            point, last = back[0], replace(last, x=back[0].x, averages=back[1])
    point.check()
    return point, last


def take_step(
    method: str, start: Point, settings: Settings, constants: Constants, last: Progress | None
) -> Outcome:
    """Return the outcome, whose state is a `Progress`."""
    if _is_constrained(start):
        check_takes_constraints(method, "constraints or bounds")
    if settings.rate == 0:
        return _frozen(start, settings, last)
    if method == "accelerated":
        return _default_step(start, settings, last)
    schedule = last.schedule if last else None
    if schedule and last:
        same = last.table == settings.table and start.repeats(last.values, thorough=False)
        if not (same and _same_objective(start, last)):
            schedule = replace(schedule, weights=None)
    step = basic_step if method == "basic" else adaptive_step
    outcome = step(start, settings, constants, schedule)
    return _with_progress(outcome, table=settings.table, schedule=outcome.state)


def _default_step(start: Point, settings: Settings, last: Progress | None) -> Outcome:
    carried, table, averages = None, settings.table, last.averages if last else None
    regime, streak = Regime.at_first(settings.batches), Streak()
    if last is not None and regime is not Regime.MINI:
        there, averages = _revisited(start, last)
        # Different batches can all have zero loss.
        same = there is not None and there.repeats(last.values, thorough=averages is None)
        same = same and (averages is None or bool(last.values.any()))
        regime, streak = last.streak.advance(same, averages is not None, settings.batches)
        if there and same and (last.table != table or _same_objective(there, last)):
            carried, table = _still_valid(last, settings, there is not start)
    if regime is not Regime.FULL:
        outcome = minibatch_step(start, settings, averages, must_descend=regime is Regime.UNSURE)
        unsure = regime is Regime.UNSURE
        return _with_progress(outcome, unsure, table=table, streak=streak, averages=outcome.state)
    if last is None and settings.batches == "auto" and start.is_network:
        # This may be the first of many batches, and a full step would fit a network to it alone.
        outcome = minibatch_step(start, settings, None, must_descend=True)
        if outcome.point.value < start.value:
            return _with_progress(replace(outcome, minibatch=False), table=table)
    prices = last.prices if last and carried else None
    if _is_constrained(start):
        outcome, prices = constrained_step(start, settings, carried, prices)
    else:
        outcome = accelerated_step(start, settings, None if prices else carried)
        prices = None
    streak = streak if outcome.status is Status.RUNNING else streak.finished()
    return _with_progress(outcome, table=table, streak=streak, carried=outcome.state, prices=prices)


def _is_constrained(point: Point) -> bool:
    return point.box is not None or any(point.evaluation.layout.constraints)


def _revisited(start: Point, last: Progress) -> tuple[Point | None, Averages | None]:
    """Return this step's pieces where the last step knew its own, unless they plainly differ."""
    averages = last.averages
    if averages is not None and len(start.x) >= LARGE:
        before = averages.before
        if before is None and start.repeats(last.values, thorough=False):
            return start, averages
        familiar, averages = looks_familiar(start, averages, last.values)
        if not familiar or before is not None:
            return start.at(before) if familiar and before is not None else None, averages
    edited = start.x is not last.x and not torch.equal(start.x, last.x)
    return start.at(last.x) if edited else start, averages


def _with_progress(outcome: Outcome, expects_repeat: bool = True, **fields: Any) -> Outcome:
    # Only a run that may be on full batches needs to know its pieces again.
    end = outcome.point.as_next_seen() if expects_repeat else outcome.point
    outcome.state = Progress(outcome.x, end.evaluation.values, end.value, **fields)
    return outcome


def _same_objective(point: Point, last: Progress) -> bool:
    """Whether the objective is the same, given that the pieces are."""
    if point.value == last.value:
        return True
    shift = float(np.abs(point.evaluation.values - last.values).sum())
    return math.isclose(point.value, last.value, rel_tol=point.roundoff**0.5, abs_tol=shift)


def _same_variables(last: Progress, start: Point, settings: Settings) -> bool:
    same_tensors = last.table is settings.table or (
        [row.index for row in last.table] == [row.index for row in settings.table]
    )
    alike = (last.x.shape, last.x.dtype, last.x.device)
    return same_tensors and alike == (start.x.shape, start.x.dtype, start.x.device)


def _still_valid(
    last: Progress, settings: Settings, edited: bool
) -> tuple[Carried | None, tuple[Share, ...]]:
    """Return what of the accelerated state survives the user's changes, with its table."""
    carried, table = last.carried, last.table
    if carried is not None and table != settings.table:
        pairs = list(zip(table, settings.table))
        if any(max(old.lr, new.lr) > _REAL_CHANGE * min(old.lr, new.lr) for old, new in pairs):
            return None, settings.table
        edited = edited or any(old.weight_decay != new.weight_decay for old, new in pairs)
        table = tuple(replace(new, lr=old.lr) for old, new in pairs)
    if carried is None:
        return None, settings.table
    return carried.elsewhere() if edited else carried, table


def _frozen(start: Point, settings: Settings, last: Progress | None) -> Outcome:
    """With every `lr` at 0 nothing can move, and the state waits for a schedule to go on."""
    cut = Cuts.at(start, *atom_at(start))
    direction = Direction.of(0.0, cut.weights[0], 0.0, np.ones(1), cut.gradients, cut.gradients)
    minibatch = settings.batches == "mini" or (last is not None and last.averages is not None)
    waiting = minibatch or (last is None and settings.may_warm_up)
    status = Status.RUNNING if waiting else Status.STALLED
    return Outcome(status, start, direction, 0.0, last, minibatch)
