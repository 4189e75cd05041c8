"""Runs one step of the chosen method, with whatever of its state still applies."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..limits import SMALL_MODEL
from ..problem.point import Point
from ..problem.start import as_next_seen, check_start, repeats
from ..records import record
from ..subproblems.cuts import Cuts, atom_at
from ..subproblems.direction import Direction
from .accelerated.state import AcceleratedState
from .accelerated.step import accelerated_step
from .constrained.penalty_parameters import PenaltyParameters
from .constrained.step import constrained_step
from .minibatch.averages import MinibatchState
from .minibatch.rollback import looks_blown_up, looks_familiar, undone
from .minibatch.step import minibatch_step
from .outcome import Outcome, Settings, Status, TensorOptions
from .paper.adaptive import adaptive_step
from .paper.basic import basic_step
from .paper.inner_loop import Constants, Schedule
from .regime import Regime, Streak

METHODS = ("accelerated", "basic", "adaptive")
# The metric has the ratios of `lr` built in. Starting it again pays only beyond this factor.
_REAL_CHANGE = 2


@record(
    "progress",
    "x values value table streak schedule",
    carried="accelerated",
    averages="minibatch_state",
    prices="penalties",
)
@dataclass(frozen=True)
class RunState:
    """Where the last step ended, the pieces there, and each method's own state.

    After a step without a trial, the pieces are those where it began.
    """

    x: Tensor
    values: np.ndarray
    value: float
    #: The parameter groups as the metric knows them.
    table: tuple[TensorOptions, ...]
    streak: Streak = Streak()
    schedule: Schedule | None = None
    accelerated: AcceleratedState | None = None
    minibatch_state: MinibatchState | None = None
    penalties: PenaltyParameters | None = None


def check_takes_constraints(method: str, what: str) -> None:
    if method != "accelerated":
        raise ValueError(f"method={method!r} cannot take {what}. Use the default method.")


def starting_point(
    point: Point, settings: Settings, last: RunState | None
) -> tuple[Point, RunState | None]:
    """Return where to step from, which after a blow-up is one step back, and the state for it."""
    if last is not None and not _same_variables(last, point, settings):
        last = None
    minibatch_state = last.minibatch_state if last else None
    if last and minibatch_state and minibatch_state.before is not None:
        suspect = looks_blown_up(point, minibatch_state, last.value) and torch.equal(
            point.x, last.x
        )
        if suspect and (back := undone(point, minibatch_state)):
            point, last = back[0], replace(last, x=back[0].x, minibatch_state=back[1])
    check_start(point)
    return point, last


def take_step(
    method: str, start: Point, settings: Settings, constants: Constants, last: RunState | None
) -> Outcome:
    """Return the outcome, whose state is a `RunState`."""
    if _is_constrained(start):
        check_takes_constraints(method, "constraints or bounds")
    if settings.rate == 0:
        return _frozen(start, settings, last)
    if method == "accelerated":
        return _default_step(start, settings, last)
    schedule = last.schedule if last else None
    if schedule and last:
        same = last.table == settings.table and repeats(start, last.values, thorough=False)
        if not (same and _same_objective(start, last)):
            schedule = replace(schedule, weights=None)
    step = basic_step if method == "basic" else adaptive_step
    outcome = step(start, settings, constants, schedule)
    return _with_progress(outcome, table=settings.table, schedule=outcome.state)


def _default_step(start: Point, settings: Settings, last: RunState | None) -> Outcome:
    accelerated, table, minibatch_state = (
        None,
        settings.table,
        last.minibatch_state if last else None,
    )
    regime, streak = Regime.at_first(settings.batches), Streak()
    if last is not None and regime is not Regime.MINI:
        there, minibatch_state = _revisited(start, last)
        # Different batches can all have zero loss.
        same = there is not None and repeats(there, last.values, thorough=minibatch_state is None)
        same = same and (minibatch_state is None or bool(last.values.any()))
        regime, streak = last.streak.advance(same, minibatch_state is not None, settings.batches)
        if there and same and (last.table != table or _same_objective(there, last)):
            accelerated, table = _still_valid(last, settings, there is not start)
    if regime is not Regime.FULL:
        outcome = minibatch_step(
            start, settings, minibatch_state, must_descend=regime is Regime.UNSURE
        )
        unsure = regime is Regime.UNSURE
        return _with_progress(
            outcome, unsure, table=table, streak=streak, minibatch_state=outcome.state
        )
    if last is None and settings.batches == "auto" and start.is_network:
        # This may be the first of many batches, and a full step would fit a network to it alone.
        outcome = minibatch_step(start, settings, None, must_descend=True)
        if outcome.point.value < start.value:
            return _with_progress(replace(outcome, minibatch=False), table=table)
    penalties = last.penalties if last and accelerated else None
    if _is_constrained(start):
        outcome, penalties = constrained_step(start, settings, accelerated, penalties)
    else:
        outcome = accelerated_step(start, settings, None if penalties else accelerated)
        penalties = None
    streak = streak if outcome.status is Status.RUNNING else streak.finished()
    return _with_progress(
        outcome, table=table, streak=streak, accelerated=outcome.state, penalties=penalties
    )


def _is_constrained(point: Point) -> bool:
    return point.box is not None or any(point.evaluation.layout.constraints)


def _revisited(start: Point, last: RunState) -> tuple[Point | None, MinibatchState | None]:
    """Return this step's pieces where the last step knew its own, unless they plainly differ."""
    minibatch_state = last.minibatch_state
    if minibatch_state is not None and len(start.x) > SMALL_MODEL:
        before = minibatch_state.before
        if before is None and repeats(start, last.values, thorough=False):
            return start, minibatch_state
        familiar, minibatch_state = looks_familiar(start, minibatch_state, last.values)
        if not familiar or before is not None:
            return start.at(before) if familiar and before is not None else None, minibatch_state
    edited = start.x is not last.x and not torch.equal(start.x, last.x)
    return start.at(last.x) if edited else start, minibatch_state


def _with_progress(outcome: Outcome, expects_repeat: bool = True, **fields: Any) -> Outcome:
    # Only a run that may be on full batches needs to know its pieces again.
    end = as_next_seen(outcome.point) if expects_repeat else outcome.point
    outcome.state = RunState(outcome.x, end.evaluation.values, end.value, **fields)
    return outcome


def _same_objective(point: Point, last: RunState) -> bool:
    """Whether the objective is the same, given that the pieces are."""
    if point.value == last.value:
        return True
    shift = float(np.abs(point.evaluation.values - last.values).sum())
    return math.isclose(point.value, last.value, rel_tol=point.roundoff**0.5, abs_tol=shift)


def _same_variables(last: RunState, start: Point, settings: Settings) -> bool:
    same_tensors = last.table is settings.table or (
        [row.index for row in last.table] == [row.index for row in settings.table]
    )
    alike = (last.x.shape, last.x.dtype, last.x.device)
    return same_tensors and alike == (start.x.shape, start.x.dtype, start.x.device)


def _still_valid(
    last: RunState, settings: Settings, edited: bool
) -> tuple[AcceleratedState | None, tuple[TensorOptions, ...]]:
    """Return what of the accelerated state survives the user's changes, with its table."""
    accelerated, table = last.accelerated, last.table
    if accelerated is not None and table != settings.table:
        pairs = list(zip(table, settings.table))
        if any(max(old.lr, new.lr) > _REAL_CHANGE * min(old.lr, new.lr) for old, new in pairs):
            return None, settings.table
        edited = edited or any(old.weight_decay != new.weight_decay for old, new in pairs)
        table = tuple(replace(new, lr=old.lr) for old, new in pairs)
    if accelerated is None:
        return None, settings.table
    return accelerated.elsewhere() if edited else accelerated, table


def _frozen(start: Point, settings: Settings, last: RunState | None) -> Outcome:
    """With every `lr` at 0 nothing can move, and the state waits for a schedule to go on."""
    cut = Cuts.at(start, *atom_at(start))
    direction = Direction.of(0.0, cut.weights[0], 0.0, np.ones(1), cut.gradients, cut.gradients)
    minibatch = settings.batches == "mini" or (
        last is not None and last.minibatch_state is not None
    )
    waiting = minibatch or (last is None and settings.may_warm_up)
    status = Status.RUNNING if waiting else Status.STALLED
    return Outcome(status, start, direction, 0.0, last, minibatch)
