"""Judges a step that had no trial, once the next batch shows where it led.

Each question costs a call at the point where that step began, so it is asked only on suspicion.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from ...problem.point import Point
from .averages import MinibatchState

# A loss this many times the usual may be a blow-up, or just a hard batch.
_SUSPICIOUS = 3
# Pieces at less than this share of the usual distance from the last ones may be the same batch.
_FAMILIAR = 0.4
_NEWEST_DISTANCE = 0.05
_CUT_AFTER_BLOW_UP = 0.25


def looks_blown_up(point: Point, averages: MinibatchState, last_value: float) -> bool:
    return not point.value <= last_value + (_SUSPICIOUS - 1) * max(averages.level, abs(last_value))


def undone(point: Point, averages: MinibatchState) -> tuple[Point, MinibatchState] | None:
    """Return the point before the last step and a smaller ε, if it is far better on this batch."""
    assert averages.before is not None
    there = point.at(averages.before)
    if not (math.isfinite(there.value) and looks_blown_up(point, averages, there.value)):
        return None
    epsilon = _CUT_AFTER_BLOW_UP * averages.epsilon
    return there, replace(averages, epsilon=epsilon, trusted=0.0, before=None)


def looks_familiar(
    point: Point, averages: MinibatchState, last: np.ndarray
) -> tuple[bool, MinibatchState]:
    """Whether the pieces may be the last step's, which were `last` where it began."""
    values = point.evaluation.values
    if values.shape != last.shape:
        return False, averages
    # In units of the pieces, because the loss falls. Rounding to zero makes all batches alike.
    size = float(np.abs(values).sum() + np.abs(last).sum())
    distance = float(np.abs(values - last).sum()) / size if size else averages.distance
    usual = averages.distance or distance
    averages = replace(averages, distance=usual + _NEWEST_DISTANCE * (distance - usual))
    return distance < _FAMILIAR * usual, averages
