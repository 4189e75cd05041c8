"""One Gauss-Newton step: moves on a weighted sum of squares, until f itself is lower.

When they gain nothing more, the accelerated method takes over, and gives the verdict. Only
residuals that have vanished need none, since f can then be no lower.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import torch

from ...problem.constraints import violations
from ...problem.point import Point
from ...subproblems.direction import Direction
from ..outcome import Outcome, Settings, Status
from .linearisation import Linearisation
from .moves import move_from
from .state import GaussNewtonState

_MOST_MOVES = 25  # A maximum may rise for a while, as its weights settle.
_CRAWL = 1e-7  # Below this fraction of f a move, the kinks are what is left.
_CRAWL_NEAR_ZERO = 0.01  # Residuals that have vanished are lowered only while that is quick.


def gauss_newton_step(start: Point, settings: Settings, state: GaussNewtonState) -> Outcome | None:
    """Return None if the accelerated method must go on from here."""
    if (first := Linearisation.at(start, state)) is None:
        return None
    direction, constrained = first.direction, len(start.evaluation.equal) > 0
    if certificate := _within_tolerance(start, direction, settings.tol):
        return Outcome(Status.CONVERGED, start, certificate, 0.0, state)
    # With fixed weights, a second move from the same point would fail like the first.
    reweighted = constrained or start.objective.terms.kinks is not None
    here, moving = first, state
    crawls = state.progress < (_CRAWL_NEAR_ZERO if first.has_vanished else _CRAWL)
    for _ in range(0 if crawls else _MOST_MOVES):
        move = move_from(here, moving, settings)
        moving = move.state
        if move.end is not None and (constrained or move.end.value < start.value):
            epsilon = settings.rate / moving.damping
            return Outcome(
                Status.RUNNING, move.end, replace(direction, epsilon=epsilon), epsilon, moving
            )
        stuck = move.end is None and (not reweighted or first.has_vanished)
        if stuck or (following := Linearisation.at(move.end or here.point, moving)) is None:
            break
        here = following
    if not first.has_vanished:
        return None
    if settings.tol is not None:
        return None
    return Outcome(Status.CONVERGED, start, _least(start, direction), 0.0, state)


def _within_tolerance(point: Point, direction: Direction, tol: float | None) -> Direction | None:
    if tol is None or violations(point).max(initial=0.0) > tol:
        return None
    choices = direction, _least(point, direction)
    return next((each for each in choices if max(each.gap, each.stationarity) <= tol), None)


def _least(point: Point, direction: Direction) -> Direction:
    """At the kink where a norm vanishes, y = 0 has no gradient, and its gap is f."""
    if point.function.decay is not None or point.objective.reweighting.squared.any():
        return direction
    zero = torch.zeros_like(direction.gradient)
    weights = np.zeros_like(direction.weights)
    return Direction(0.0, weights, point.value, zero, zero, np.ones(1), zero[None])
