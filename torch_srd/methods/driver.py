"""Runs one step of the chosen method, with whatever of its state still applies."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from ..oracles.function import Point
from .accelerated import Carried, accelerated_step
from .adaptive import adaptive_step
from .basic import basic_step
from .outcome import Outcome, Settings
from .printed import Constants, Schedule

METHODS = ("accelerated", "basic", "adaptive")


@dataclass(frozen=True)
class Progress:
    """Where the last step ended, the pieces there, and each method's own state."""

    x: Tensor
    values: np.ndarray
    schedule: Schedule | None = None
    carried: Carried | None = None


def take_step(
    method: str, start: Point, settings: Settings, constants: Constants, last: Progress | None
) -> Outcome:
    """Return the outcome, whose state is a `Progress`."""
    if method == "accelerated":
        outcome = _accelerated(start, settings, last)
        state = {"carried": outcome.state}
    else:
        schedule = last and last.schedule
        if last and schedule and len(last.values) != len(start.values):
            schedule = replace(schedule, weights=None)
        step = basic_step if method == "basic" else adaptive_step
        outcome = step(start, settings, constants, schedule)
        state = {"schedule": outcome.state}
    return replace(outcome, state=Progress(outcome.point.x, outcome.point.values, **state))


def _accelerated(start: Point, settings: Settings, last: Progress | None) -> Outcome:
    if last is None:
        return accelerated_step(start, settings, None)
    edited = start.x is not last.x and not torch.equal(start.x, last.x)
    if not _same_pieces(start.function.at(last.x) if edited else start, last.values):
        return accelerated_step(start, settings, None)
    carried = last.carried
    return accelerated_step(start, settings, carried and carried.elsewhere() if edited else carried)


def _same_pieces(point: Point, values: np.ndarray) -> bool:
    if point.values.shape != values.shape:
        return False
    if point.values.tobytes() == values.tobytes():
        return True
    allowed = point.roundoff ** (2 / 3) * np.abs(values).max()
    return bool(np.abs(point.values - values).max() <= allowed)
