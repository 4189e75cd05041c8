"""A full-batch step inside a box that has too many faces for the QP.

The entries that press against a bound are held there, and each trial is clipped.
"""

from __future__ import annotations

from dataclasses import replace

from ...problem.point import Point
from ..accelerated.carried import Carried
from ..accelerated.step import accelerated_step
from ..outcome import Outcome, Settings, Status
from .working_set import all_press

_MOST_ROUNDS = 6


def projected_step(start: Point, settings: Settings, carried: Carried | None) -> Outcome:
    assert start.box is not None
    last = carried.past.last if carried else None
    weights = start.maximiser if last is None else last.weights
    if carried and carried.smoothing:
        weights = start.objective.smoothed(start.values, carried.smoothing.width)[1]
    held = start.box.blocks(start.x, start.gradients(weights[None])[0])
    for _ in range(_MOST_ROUNDS):
        outcome = accelerated_step(start.holding(held), settings, carried)
        outcome = replace(outcome, point=start.like(outcome.point))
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
        held, carried = pressing, None
    return replace(outcome, status=Status.STALLED)
