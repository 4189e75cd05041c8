"""Runs one step of the chosen method, with whatever of its state still applies."""

from __future__ import annotations

from dataclasses import dataclass, replace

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
# This many steps on the same pieces mean that they are not one batch of many.
_SETTLED = 5


@dataclass(frozen=True)
class Progress:
    """Where the last step ended, the pieces there, and each method's own state."""

    x: Tensor
    values: np.ndarray
    #: The parameter groups as the metric knows them.
    table: tuple[Share, ...]
    #: How many steps in a row have met the pieces that the step before them left.
    repeats: int = 0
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
    if schedule and last and not (last.table == settings.table and start.repeats(last.values)):
        schedule = replace(schedule, weights=None)
    step = basic_step if method == "basic" else adaptive_step
    outcome = step(start, settings, constants, schedule)
    return replace(outcome, state=_progress(outcome, settings.table, schedule=outcome.state))


def _accelerated(start: Point, settings: Settings, last: Progress | None) -> Outcome:
    minibatch, carried, averages = settings.batches == "mini", None, None
    table, repeats = settings.table, 0
    if last is not None:
        averages = last.averages
        edited = start.x is not last.x and not torch.equal(start.x, last.x)
        if not minibatch and (start.function.at(last.x) if edited else start).repeats(last.values):
            repeats = last.repeats + 1
            carried, table = _still_valid(last, settings, edited)
            # Several steps on each batch are still minibatch training.
            minibatch = settings.batches == "auto" and averages is not None and repeats < _SETTLED
        elif settings.batches == "auto":
            # One change after a long run on the same pieces is a new problem, not a new batch.
            minibatch = last.repeats < _SETTLED
    if minibatch:
        # Until the pieces have changed twice running, this may yet be a full batch.
        unsure = settings.batches == "auto" and (repeats > 0 or averages is None)
        outcome = minibatch_step(start, settings, averages, must_descend=unsure)
        state = _progress(outcome, settings.table, repeats, averages=outcome.state)
    else:
        outcome = accelerated_step(start, settings, carried)
        if repeats and outcome.status is not Status.RUNNING:
            repeats = max(repeats, _SETTLED)
        state = _progress(outcome, table, repeats, carried=outcome.state)
    return replace(outcome, state=state)


def _progress(
    outcome: Outcome,
    table: tuple[Share, ...],
    repeats: int = 0,
    schedule: Schedule | None = None,
    carried: Carried | None = None,
    averages: Averages | None = None,
) -> Progress:
    end = outcome.point
    return Progress(end.x, end.evaluation.values, table, repeats, schedule, carried, averages)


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
