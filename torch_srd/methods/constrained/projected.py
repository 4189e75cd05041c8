"""Bertsekas's projected Newton method (1982), for a box with too many faces for the QP.

The entries that press against a bound are held there, and each trial is clip(x − εHg).
"""

from __future__ import annotations

from dataclasses import replace

from ...problem.point import Point
from ...problem.restrictions import holding, unrestricted
from ..accelerated.state import AcceleratedState
from ..accelerated.step import accelerated_step
from ..outcome import Outcome, Settings, Status
from .working_set import all_press

_MOST_ROUNDS = 6  # The held entries can cycle. The exact working set then takes over.


def projected_step(start: Point, settings: Settings, state: AcceleratedState | None) -> Outcome:
    assert start.box is not None
    last = state.model_state.last if state else None
    weights = start.maximiser if last is None else last.weights
    if state and state.smoothing:
        weights = start.objective.smoothed(start.values, state.smoothing.width)[1]
        weights = weights if state.smoothing.weights is None else state.smoothing.weights
    held = start.box.blocks(start.x, start.gradients(weights[None])[0])
    for _ in range(_MOST_ROUNDS):
        outcome = accelerated_step(holding(start, held), settings, state)
        outcome = replace(outcome, point=unrestricted(outcome.point, start))
        if outcome.status is Status.RUNNING:
            return outcome
        # The verdict's weights may press against other bounds than those that were held.
        gradient = start.gradients(outcome.direction.weights[None])[0]
        pressing = start.box.blocks(start.x, gradient)
        if outcome.status is Status.CONVERGED:
            if all_press(start, gradient, held):
                return outcome
        elif not (pressing ^ held).any():
            break
        held, state = pressing, None
    return replace(outcome, status=Status.STALLED)
