"""Runs one full-batch step of the chosen method, with whatever of its state still applies."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..models.newton import NewtonModel
from ..problem.point import Point
from ..problem.start import as_next_seen, repeats
from ..records import record
from ..subproblems.cuts import Cuts, atom_at
from ..subproblems.direction import Direction
from .accelerated.state import AcceleratedState
from .accelerated.step import accelerated_step
from .constrained.penalty_method import Stepped
from .constrained.penalty_parameters import PenaltyParameters
from .constrained.steep_bounds import short_of_steep_bounds
from .constrained.step import constrained_step
from .gauss_newton.choice import after_waiting, can_take, first_state
from .gauss_newton.state import GaussNewtonState
from .gauss_newton.step import gauss_newton_step
from .outcome import Outcome, Settings, Status, TensorOptions
from .paper.adaptive import adaptive_step
from .paper.basic import basic_step
from .paper.inner_loop import Constants, Schedule
from .regime import Handover, Regime, Streak

METHODS = ("accelerated", "basic", "adaptive")
# The metric has the ratios of `lr` built in. Starting it again pays only beyond this factor.
_REAL_CHANGE = 2


@record(
    "progress",
    "x values value table streak schedule offsets gauss_newton limits",
    carried="accelerated",
    prices="penalties",
)
@dataclass(frozen=True)
class RunState:
    """Where the last step ended, the pieces there, and each method's own state."""

    x: Tensor
    values: np.ndarray
    value: float
    #: The parameter groups as the metric knows them.
    table: tuple[TensorOptions, ...]
    streak: Streak = Streak()
    schedule: Schedule | None = None
    accelerated: AcceleratedState | None = None
    penalties: PenaltyParameters | None = None
    offsets: int = 0
    gauss_newton: GaussNewtonState | None = None
    #: The value of each `AtMost`, whose objective may change too.
    limits: tuple[float, ...] = ()

    @property
    def model(self) -> str:
        """The kind of the last step."""
        if self.accelerated is None:
            return "paper" if self.gauss_newton is None else "gauss-newton"
        if self.accelerated.smoothing is not None:
            return "layer-wise"
        sparse = self.accelerated.model_state.model == NewtonModel.name
        return "newton" if sparse else "quasi-newton"


def check_takes_constraints(method: str, what: str) -> None:
    if method != "accelerated":
        raise ValueError(f"method={method!r} cannot take {what}. Use the default method.")


def take_step(
    method: str,
    start: Point,
    settings: Settings,
    constants: Constants,
    last: RunState | None,
    streak: Streak,
) -> Outcome:
    """Return the outcome, whose state is a `RunState`. `streak` counts if there is no `last`."""
    if last is not None and not _same_variables(last, start, settings):
        last = None
    if _is_constrained(start):
        check_takes_constraints(method, "constraints or bounds")
    if settings.rate == 0:
        return _frozen(start, settings, last)
    if method == "accelerated":
        return _default_step(start, settings, last, streak)
    schedule = last.schedule if last else None
    if schedule and last:
        same = last.table == settings.table and repeats(start, last.values, thorough=False)
        if not (same and _same_objective(start, last)):
            schedule = replace(schedule, weights=None)
    step = basic_step if method == "basic" else adaptive_step
    outcome = step(start, settings, constants, schedule)
    return _with_state(outcome, table=settings.table, schedule=outcome.state)


def _default_step(
    start: Point, settings: Settings, last: RunState | None, streak: Streak
) -> Outcome:
    accelerated, table = None, settings.table
    gauss_newton = last.gauss_newton if last else None
    if last is not None:
        edited = start.x is not last.x and not torch.equal(start.x, last.x)
        there = start.at(last.x) if edited else start
        retuned = last.offsets != settings.offsets
        same = retuned or repeats(there, last.values)
        # Collocation points that are drawn anew every few steps are no minibatches.
        redrawn = gauss_newton is not None and gauss_newton.has_begun and last.streak.repeats > 0
        regime, streak = last.streak.advance(same, on_batches=False)
        if regime is Regime.BATCHES and settings.batches == "auto" and not redrawn:
            raise Handover(streak)
        if same and (retuned or last.table != table or _same_objective(there, last)):
            spoiled = retuned and not _ignores_offsets(last.accelerated)
            accelerated, table = _still_valid(last, settings, edited or spoiled)
        elif gauss_newton is not None:
            gauss_newton = gauss_newton.on_new_points()
    if gauss_newton is None and accelerated is None:
        gauss_newton = first_state(start, settings)
    elif gauss_newton is not None and not can_take(start, settings):
        gauss_newton = None
    if gauss_newton is not None and not gauss_newton.has_begun:
        gauss_newton = after_waiting(start, gauss_newton)
    outcome, penalties = None, None
    if gauss_newton is not None and gauss_newton.has_begun:
        outcome = gauss_newton_step(start, settings, gauss_newton)
        gauss_newton = outcome.state if outcome else None
    if outcome is None:
        penalties = last.penalties if last and accelerated else None
        outcome, penalties = _quasi_newton_step(start, settings, accelerated, penalties)
    return _with_state(
        outcome,
        table=table,
        streak=streak if outcome.status is Status.RUNNING else streak.finished(),
        accelerated=None if outcome.state is gauss_newton else outcome.state,
        penalties=penalties,
        offsets=settings.offsets,
        gauss_newton=gauss_newton,
    )


def _quasi_newton_step(
    start: Point,
    settings: Settings,
    state: AcceleratedState | None,
    penalties: PenaltyParameters | None,
) -> Stepped:
    if not _is_constrained(start):
        return accelerated_step(start, settings, None if penalties else state), None
    outcome, penalties = constrained_step(start, settings, state, penalties)
    return short_of_steep_bounds(start, outcome), penalties


def _ignores_offsets(state: AcceleratedState | None) -> bool:
    """A pair with the same weights at both ends holds whatever is added to the pieces."""
    if state is not None and state.smoothing is not None:
        return state.smoothing.weights is not None
    return state is not None and state.model_state.model == "jacobian"


def _is_constrained(point: Point) -> bool:
    return point.box is not None or any(point.evaluation.layout.constraints)


def _with_state(outcome: Outcome, **fields: Any) -> Outcome:
    end = as_next_seen(outcome.point)
    outcome.state = RunState(end.x, end.evaluation.values, end.value, limits=_limits(end), **fields)
    return outcome


def _same_objective(point: Point, last: RunState) -> bool:
    """Whether the objective is the same, given that the pieces are."""
    now, before = (point.value, *_limits(point)), (last.value, *last.limits)
    if now == before or len(now) != len(before):
        return now == before
    shift = float(np.abs(point.evaluation.values - last.values).sum())
    return np.allclose(now, before, rtol=point.roundoff**0.5, atol=shift)


def _limits(point: Point) -> tuple[float, ...]:
    heads = [limit.head for limit in point.evaluation.layout.limits]
    return tuple(point.evaluation.constraint_values[heads].tolist()) if heads else ()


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
        # The decay is one more piece, which the state's weights have or lack.
        if any(old.weight_decay for old in table) != any(n.weight_decay for n in settings.table):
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
    status = Status.RUNNING if last is None and settings.may_warm_up else Status.STALLED
    return Outcome(status, start, direction, 0.0, last)
