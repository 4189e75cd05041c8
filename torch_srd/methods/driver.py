"""Runs one step of the chosen method, with whatever of its state still applies."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..oracles.cuts import Cuts, atom_at
from ..oracles.function import Point
from ..oracles.model import Direction
from .accelerated import accelerated_step
from .adaptive import adaptive_step
from .basic import basic_step
from .carried import Carried
from .minibatch import Averages, minibatch_step
from .outcome import Outcome, Settings, Share, Status
from .printed import Constants, Schedule

METHODS = ("accelerated", "basic", "adaptive")
# This many steps on the same pieces mean that they are not one batch of many. The number rises
# toward the second if the user turns out to take that many steps on each batch.
_SETTLED, _LONG_RUN = 5, 50


@dataclass(frozen=True)
class Progress:
    """Where the last step ended, the pieces there, and each method's own state."""

    x: Tensor
    values: np.ndarray
    value: float
    #: The parameter groups as the metric knows them.
    table: tuple[Share, ...]
    #: How many steps in a row have met the pieces that the step before them left.
    repeats: int = 0
    patience: int = _SETTLED
    schedule: Schedule | None = None
    carried: Carried | None = None
    averages: Averages | None = None


def take_step(
    method: str, start: Point, settings: Settings, constants: Constants, last: Progress | None
) -> Outcome:
    """Return the outcome, whose state is a `Progress`."""
    if last is not None and not _same_variables(last, start, settings):
        last = None
    if settings.rate == 0:
        return _frozen(start, settings, last)
    if method == "accelerated":
        return _accelerated(start, settings, last)
    schedule = last.schedule if last else None
    if schedule and last and not (last.table == settings.table and _unchanged(start, last)):
        schedule = replace(schedule, weights=None)
    step = basic_step if method == "basic" else adaptive_step
    outcome = step(start, settings, constants, schedule)
    return _with_progress(outcome, table=settings.table, schedule=outcome.state)


def _accelerated(start: Point, settings: Settings, last: Progress | None) -> Outcome:
    minibatch, carried = settings.batches == "mini", None
    table, repeats, patience = settings.table, 0, _SETTLED
    if last is not None and not minibatch:
        patience = last.patience
        edited = start.x is not last.x and not torch.equal(start.x, last.x)
        there = start.function.at(last.x) if edited else start
        # Different batches can all have zero loss.
        if there.repeats(last.values) and (last.averages is None or last.values.any()):
            repeats = last.repeats + 1
            if last.table != table or _unchanged(there, last):
                carried, table = _still_valid(last, settings, edited)
            minibatch = last.averages is not None and repeats < patience
        else:
            # One change after a long run on the same pieces is a new problem, not a new batch.
            minibatch = last.repeats < patience
            if last.repeats < _LONG_RUN:
                patience = max(patience, last.repeats + 2)
        minibatch = minibatch and settings.batches == "auto"
    if minibatch:
        averages = last.averages if last else None
        # Until the pieces have changed twice running, this may yet be a full batch.
        unsure = settings.batches == "auto" and (repeats > 0 or averages is None)
        outcome = minibatch_step(start, settings, averages, must_descend=unsure)
        state = {"averages": outcome.state}
    else:
        outcome = accelerated_step(start, settings, carried)
        state = {"carried": outcome.state}
        if repeats and outcome.status is not Status.RUNNING:
            repeats = max(repeats, _LONG_RUN + 2)
    return _with_progress(outcome, table=table, repeats=repeats, patience=patience, **state)


def _with_progress(outcome: Outcome, **fields: Any) -> Outcome:
    end = outcome.point
    return replace(outcome, state=Progress(end.x, end.evaluation.values, end.value, **fields))


def _unchanged(point: Point, last: Progress) -> bool:
    """Whether the pieces are the same, and also the objective that combines them."""
    same_value = math.isclose(point.value, last.value, rel_tol=point.roundoff**0.5)
    return same_value and point.repeats(last.values)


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
        # The metric has the shares built in. Starting it again pays only after a real change.
        if any(not old.lr / 2 <= new.lr <= 2 * old.lr for old, new in pairs):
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
    status = Status.RUNNING if minibatch else Status.STALLED
    return Outcome(status, start, direction, 0.0, last, minibatch)
