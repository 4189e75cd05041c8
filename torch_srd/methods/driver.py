"""Runs one full-batch step of the chosen method, with whatever of its state still applies."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..models.cuts import Cuts, atom_at
from ..models.direction import Direction
from ..problem.point import Point
from ..problem.start import as_next_seen, repeats
from ..records import record
from .accelerated.evidence import Doubt, Evidence
from .accelerated.state import State
from .accelerated.step import accelerated_step
from .accelerated.verdict import verdict
from .messages import WARMING_UP, final_message, running_message
from .outcome import Outcome, Status, TensorOptions
from .paper.algorithms import adaptive_step, basic_step
from .paper.inner_loop import Constants, Schedule
from .regime import Handover, Regime, Streak

METHODS = ("accelerated", "basic", "adaptive")
# The metric has the ratios of `lr` built in. Starting it again pays only beyond this factor.
_REAL_CHANGE = 2

Table = tuple[TensorOptions, ...]


@dataclass(frozen=True)
class Circumstances:
    """What may have changed since the last step, beside the point itself."""

    table: Table
    #: A checksum of the groups' offsets, which change the pieces without being new data.
    offsets: int
    #: Whether new pieces mean that the steps are on minibatches.
    watches_for_batches: bool
    #: Whether a `rate` of 0, before anything has moved, may be the start of a warm-up.
    may_warm_up: bool


@record(
    "progress",
    "x values value table streak schedule offsets limits obstacle",
    carried="accelerated",
)
@dataclass(frozen=True)
class RunState:
    """Where the last step ended, the pieces there, and the method's own state."""

    x: Tensor
    values: np.ndarray
    value: float
    #: The parameter groups as the metric knows them.
    table: Table
    streak: Streak = Streak()
    schedule: Schedule | None = None
    accelerated: State | None = None
    offsets: int = 0
    #: The value of each `AtMost`, whose objective may change too.
    limits: tuple[float, ...] = ()
    #: Why no quicker method took the last step, in words.
    obstacle: str = ""

    @property
    def model(self) -> str:
        """The kind of the last step."""
        return "paper" if self.accelerated is None else self.accelerated.model


def check_takes_constraints(method: str, what: str) -> None:
    if method != "accelerated":
        raise ValueError(f"method={method!r} cannot take {what}. Use the default method.")


def take_step(
    method: str,
    start: Point,
    now: Circumstances,
    constants: Constants,
    last: RunState | None,
    streak: Streak,
) -> Outcome:
    """Return the outcome, whose state is a `RunState`. `streak` counts if there is no `last`."""
    if last is not None and not _same_variables(last, start, now.table):
        last = None
    if method != "accelerated" and start.is_constrained:
        check_takes_constraints(method, "constraints or bounds")
    if start.settings.rate == 0:
        return _frozen(start, now, last)
    if method != "accelerated":
        step = basic_step if method == "basic" else adaptive_step
        outcome = step(start, constants, _schedule(start, now, last))
        return _with_state(outcome, table=now.table, schedule=outcome.state)
    state, table = State(), now.table
    if last is not None:
        state, table, streak = _resumed(start, now, last)
    result = accelerated_step(start, state)
    streak = streak if result.has_moved else streak.finished()
    # A method gives its reason once, when it declines.
    goes_on = last is not None and not state.is_fresh and result.state.model == state.model
    obstacle = (
        result.obstacle.value if result.obstacle else last.obstacle if last and goes_on else ""
    )
    if not result.has_moved:
        result.message = final_message(result.status, result.evidence)
    fields = {"table": table, "streak": streak, "offsets": now.offsets, "obstacle": obstacle}
    return _with_state(result, accelerated=result.state, **fields)


def _schedule(start: Point, now: Circumstances, last: RunState | None) -> Schedule | None:
    """Return the paper's schedule, whose weights are a warm start only on the same problem."""
    if last is None or last.schedule is None:
        return None
    same = last.table == now.table and repeats(start, last.values, thorough=False)
    same = same and _same_objective(start, last)
    return last.schedule if same else replace(last.schedule, weights=None)


def _resumed(start: Point, now: Circumstances, last: RunState) -> tuple[State, Table, Streak]:
    """Return what of the default method's state survives the user's changes."""
    state = last.accelerated or State()
    edited = start.x is not last.x and not torch.equal(start.x, last.x)
    there = start.at(last.x) if edited else start
    retuned = last.offsets != now.offsets
    same_pieces = retuned or repeats(there, last.values)

    regime, streak = last.streak.advance(same_pieces, on_batches=False)
    if regime is Regime.BATCHES and now.watches_for_batches:
        # Collocation points that are drawn anew every few steps are no minibatches.
        is_redrawn = state.model == "gauss-newton" and last.streak.repeats > 0
        if not is_redrawn:
            raise Handover(streak)

    if not (same_pieces and (retuned or last.table != now.table or _same_objective(there, last))):
        gauss_newton = state.gauss_newton and state.gauss_newton.on_new_points()
        return State(gauss_newton=gauss_newton), now.table, streak
    lost_constraints = state.penalties is not None and not start.is_constrained
    if state.is_fresh or lost_constraints or _spoils_the_metric(last.table, now.table):
        return State(gauss_newton=state.gauss_newton), now.table, streak
    table = last.table
    if table != now.table:
        edited |= any(old.weight_decay != new.weight_decay for old, new in zip(table, now.table))
        table = tuple(replace(new, lr=old.lr) for old, new in zip(table, now.table))
    if edited or (retuned and not _ignores_offsets(state)):
        state = state.elsewhere()
    return state, table, streak


def _spoils_the_metric(before: Table, after: Table) -> bool:
    if before == after:
        return False
    rates = ((old.lr, new.lr) for old, new in zip(before, after))
    if any(max(pair) > _REAL_CHANGE * min(pair) for pair in rates):
        return True
    # The decay is one more piece, which the state's weights have or lack.
    return any(old.weight_decay for old in before) != any(new.weight_decay for new in after)


def _ignores_offsets(state: State) -> bool:
    """A pair with the same weights at both ends holds whatever is added to the pieces."""
    if state.moves is not None:
        return state.moves.weights is not None
    return state.model_state.model == "jacobian"


def _with_state(outcome: Outcome, **fields: Any) -> Outcome:
    end = as_next_seen(outcome.point)
    state = RunState(end.x, end.evaluation.values, end.value, limits=_limits(end), **fields)
    message = outcome.message or running_message(state.model, state.obstacle)
    return Outcome(
        outcome.status, outcome.point, outcome.direction, outcome.step_size, state, message=message
    )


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


def _same_variables(last: RunState, start: Point, table: Table) -> bool:
    same_tensors = last.table is table or (
        [row.index for row in last.table] == [row.index for row in table]
    )
    alike = (last.x.shape, last.x.dtype, last.x.device)
    return same_tensors and alike == (start.x.shape, start.x.dtype, start.x.device)


def _frozen(start: Point, now: Circumstances, last: RunState | None) -> Outcome:
    """With every `lr` at 0 nothing can move, and the state waits for a schedule to go on."""
    cut = Cuts.at(start, *atom_at(start))
    direction = Direction.of(0.0, cut.weights[0], 0.0, np.ones(1), cut.gradients, cut.gradients)
    evidence = Evidence(start, start.x.abs(), start.settings.tol)
    evidence.doubts.add(Doubt.FROZEN)
    if last is None and now.may_warm_up:
        return Outcome(Status.RUNNING, start, direction, 0.0, last, message=WARMING_UP)
    status = verdict(evidence)
    return Outcome(status, start, direction, 0.0, last, message=final_message(status, evidence))
