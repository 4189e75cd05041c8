"""The same point under another f: penalised, or with some entries held."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from torch import Tensor

from ..closure.box import WithFaces
from .point import Point, Settings


def penalised(point: Point, parameters: np.ndarray, settings: Settings) -> Point:
    """Add the exact penalty Σ ρᵢ · violationᵢ, with these ρ."""
    evaluation, objective = point.evaluation, point.objective.upper_model(point.values)
    objective = objective.penalised(parameters, evaluation.equal, evaluation.layout.limits)
    function = replace(point.function, objective=objective, settings=settings, restricted=True)
    return Point(function, point.x, point.evaluation, point.known_jacobian)


def other_sides(point: Point) -> Iterator[Point]:
    """At a tie under `Min`, return the point with each other tied piece as the lowest."""
    slack, objective = point.roundoff**0.75 * abs(point.value), point.objective
    mixed = objective.across_ties(point.values, point.maximiser, slack)
    for index in np.flatnonzero((mixed != 0) & (point.maximiser == 0)):
        lowered = point.values.copy()
        lowered[index] -= 2 * slack + 1
        function = replace(point.function, objective=objective.upper_model(lowered))
        yield Point(function, point.x, point.evaluation)


def holding(point: Point, held: Tensor) -> Point:
    """Keep these entries where they are."""
    movable = _movable_but(point, held)
    function = replace(point.function, movable=movable, held=held, restricted=True)
    return Point(function, point.x, point.evaluation)


def with_faces(point: Point) -> Point:
    """Add the bounds of the entries that are not held, as inequalities."""
    box, held, movable = point.box, point.function.held, point.function.movable
    assert box is not None
    faces = box.faces if held is None else box.faces_but(held | box.pinned)
    evaluation = WithFaces(point.evaluation, faces, point.x)
    objective = point.objective.penalised(np.zeros(len(evaluation.equal)), evaluation.equal)
    if box.pinned.any():
        # Two opposite faces could have any multipliers, and large ones would drown f's slope.
        movable = _movable_but(point, box.pinned)
    function = replace(point.function, objective=objective, faces=faces, movable=movable)
    return Point(function, point.x, evaluation)


def unrestricted(point: Point, original: Point) -> Point:
    """Undo all of the above: return the point under the f of `original`."""
    evaluation = point.evaluation
    inner = evaluation.inner if isinstance(evaluation, WithFaces) else evaluation
    return Point(original.function, point.x, inner)


def _movable_but(point: Point, held: Tensor) -> Tensor:
    movable = point.function.movable
    return ~held if movable is None else movable & ~held
