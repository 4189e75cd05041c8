"""The same point under another f: penalised, or with some entries held."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from torch import Tensor

from ..closure.box import WithFaces
from .point import Point


def penalised(point: Point, parameters: np.ndarray) -> Point:
    """Add the exact penalty Σ ρᵢ · violationᵢ, with these ρ."""
    evaluation, objective = point.evaluation, point.objective.upper_model(point.values)
    objective = objective.penalised(parameters, evaluation.equal, evaluation.layout.limits)
    function = replace(point.function, objective=objective)
    return Point(function, point.x, point.evaluation, point.known_jacobian)


def other_sides(point: Point) -> Iterator[Point]:
    """At a tie under `Min`, return the point with each other tied piece as the lowest."""
    slack, objective = point.roundoff**0.75 * abs(point.value), point.objective
    mixed = objective.terms.across_ties(point.values, point.maximiser, slack)
    for index in np.flatnonzero((mixed != 0) & (point.maximiser == 0)):
        lowered = point.values.copy()
        lowered[index] -= 2 * slack + 1
        yield _under(point, objective=objective.upper_model(lowered))


def with_faces(point: Point) -> Point:
    """Add the bounds as inequalities."""
    assert point.box is not None
    evaluation = WithFaces(point.evaluation, point.box, point.x)
    objective = point.objective.penalised(np.zeros(len(evaluation.equal)), evaluation.equal)
    function = replace(point.function, objective=objective, faces=True)
    if point.box.pinned.any():
        # Two opposite faces could have any multipliers, and large ones would drown f's slope.
        function = replace(function, movable=_movable_but(point, point.box.pinned))
    return Point(function, point.x, evaluation)


def pinning(point: Point, held: Tensor) -> Point:
    """Narrow the box, so that only the other entries can move."""
    assert point.box is not None
    return _under(point, narrowed=point.box.pinning(point.x, held))


def holding(point: Point, held: Tensor) -> Point:
    return _under(point, movable=_movable_but(point, held), holds=True)


def unrestricted(point: Point, original: Point) -> Point:
    """Undo all of the above: return the point under the f of `original`."""
    evaluation = point.evaluation
    return Point(original.function, point.x, getattr(evaluation, "inner", evaluation))


def _under(point: Point, **changes: Any) -> Point:
    return Point(replace(point.function, **changes), point.x, point.evaluation)


def _movable_but(point: Point, held: Tensor) -> Tensor:
    movable = point.function.movable
    return ~held if movable is None else movable & ~held
