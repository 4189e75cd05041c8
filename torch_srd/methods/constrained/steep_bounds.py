"""Keeps a step off a bound at which the slope is infinite, as that of a square root is at 0."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from ...problem.point import Point
from ..outcome import Outcome, Status

# The first is the fraction-to-the-boundary rule of interior-point methods.
_FRACTIONS = (0.99, 0.5, 0.1, 0.01, 0.0)


def short_of_steep_bounds(start: Point, outcome: Outcome) -> Outcome:
    box, end = start.box, outcome.point
    if box is None or outcome.status is not Status.RUNNING:
        return outcome
    landed = ((end.x <= box.low) | (end.x >= box.high)) & (end.x != start.x)
    if not landed.any() or _has_slope(end):
        return outcome
    for fraction in _FRACTIONS:
        nearer = start.at(start.x.lerp(end.x, fraction))
        if nearer.value <= max(start.value, end.value) and _has_slope(nearer):
            break
    status = Status.RUNNING if fraction else Status.STALLED
    return replace(outcome, status=status, point=nearer, state=outcome.state.elsewhere())


def _has_slope(point: Point) -> bool:
    weights = np.ones((1, len(point.values)))
    return math.isfinite(float(point.gradients(weights, checked=False).sum()))
