"""A step's first point: its checks, and how it compares with what the last step left."""

from __future__ import annotations

import math

import numpy as np

from ..autodiff.evaluation import Evaluation
from ..objectives.terms.composite import Composite
from .point import Point


def check_pieces(evaluation: Evaluation, objective: Composite, values: np.ndarray) -> None:
    """At a step's first point, anything but finite pieces is an error."""
    if math.isfinite(objective.value_or_infinity(values)):
        objective.check(values)
        return
    bad = np.flatnonzero(~np.isfinite(evaluation.values))
    if not len(bad):
        # This raises `Undefined` again, if that was the cause.
        raise ValueError(f"the objective is {objective.value(values)} at the current parameters.")
    others = f", and {len(bad) - 1} more are not finite" if len(bad) > 1 else ""
    raise ValueError(
        f"{evaluation.name_piece(int(bad[0]))} is {evaluation.values[bad[0]]} at the "
        f"current parameters{others}. Check the data and the starting point."
    )


def check_start(point: Point) -> None:
    if math.isfinite(point.value):
        point.objective.check(point.values)
    else:
        check_pieces(point.evaluation, point.objective, point.values)


def repeats(point: Point, values: np.ndarray, thorough: bool = True) -> bool:
    """Whether the pieces here are those of an earlier evaluation, but for rounding."""
    if values is point.evaluation.values:
        return True
    rounding = point.function.runner.parameters.rounding(point.x) if thorough else None
    return point.evaluation.matches(values, point.roundoff, rounding)


def as_next_seen(point: Point) -> Point:
    """Return the point as the next step will find it, once module buffers have advanced."""
    later = point.function.runner.preview(point.x, point.evaluation)
    return point if later is None else Point(point.function, point.x, later)
