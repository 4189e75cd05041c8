"""The exact ℓ₁ penalty method (Han, 1977; Powell, 1978), around the accelerated step.

A step lowers f + Σ ρᵢ · violationᵢ. A multiplier that reaches its ρ shows that ρ is too low.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...problem.constraints import violations
from ...problem.point import Point
from ...problem.restrictions import penalised, unrestricted, with_faces
from ..accelerated.moves import suits_moves
from ..accelerated.state import AcceleratedState
from ..accelerated.step import accelerated_step
from ..outcome import Outcome, Settings, Status
from .feasibility import less_violated, rounding_level
from .penalty_parameters import (
    RISE,
    PenaltyParameters,
    adjusted,
    are_stale,
    dominates,
    initial_penalties,
    ran_away,
    too_low,
    with_firm_faces,
)
from .projected import projected_step

# A network needs many steps to become feasible, however high ρ is.
_SLOW_RISE = 1.1
# After so many rises in one step, a step that moves is taken as it is.
_PATIENCE = 8
# So many rises take ρ beyond any ratio of slopes that float64 can tell.
_MOST_RISES = 60
#: A step, and the penalty parameters for the next.
Stepped = tuple[Outcome, PenaltyParameters | None]


class PenaltyMethod:
    """`assembles` says whether J is worth having, and `faces` whether the bounds are in the QP."""

    def __init__(self, start: Point, settings: Settings, *, assembles: bool, faces: bool) -> None:
        self._start, self._settings = start, settings
        self._assembles, self._faces = assembles, faces
        self._count = sum(start.evaluation.layout.constraints)
        self._inner_step = accelerated_step if start.box is None or faces else projected_step

    def step(
        self, state: AcceleratedState | None = None, penalties: PenaltyParameters | None = None
    ) -> Stepped:
        if not (self._count or self._faces):
            return self._inner_step(self._start, self._settings, None if penalties else state), None
        point = self._constrained_start()
        if penalties is None or len(penalties.current) != len(violations(point)):
            penalties, state = initial_penalties(point, self._count, self._assembles), None
        outcome, after = self._descend(point, state, penalties)
        if outcome.status is Status.CONVERGED and after and _is_in_doubt(self._start, outcome):
            point = self._constrained_start()
            fresh = initial_penalties(point, self._count, self._assembles)
            if are_stale(after, fresh, point, outcome):
                return self._descend(point, AcceleratedState(outcome.state.peak_sizes), fresh)
        return outcome, after

    def _constrained_start(self) -> Point:
        return with_faces(self._start) if self._faces else self._start

    def _descend(
        self, point: Point, state: AcceleratedState | None, penalties: PenaltyParameters
    ) -> Stepped:
        """Take the step again with higher ρ until it does enough for the constraints."""
        start, count, settings = self._start, self._count, self._settings
        if self._assembles and not suits_moves(point, settings.gram):
            settings = replace(settings, gram="jacobian")
        for rises in range(_MOST_RISES):
            penalties = with_firm_faces(penalties, count)
            point = penalised(point, penalties.current)
            outcome = self._inner_step(point, settings, state)
            short = self._too_low(point, outcome, penalties, patient=rises < _PATIENCE)
            if (far := ran_away(point, outcome, penalties)).any():
                penalties = penalties.raised(far)
                continue
            if outcome.state.smoothing is not None or not short.any():
                penalties = penalties.raised(short, _SLOW_RISE)
                break
            moved = outcome.status is Status.RUNNING
            if dominates(point, start):
                if moved:
                    break
                return _restore_feasibility(start, _unpenalised(outcome, start), penalties, count)
            worse = violations(outcome.point)[short].sum() > violations(point)[short].sum()
            penalties = penalties.raised(short)
            if moved and (rises >= _PATIENCE or not (worse or short[count:].any())):
                break
        else:
            outcome = replace(outcome, status=Status.STALLED, point=point, step_size=0.0)
        return self._finish(point, outcome, penalties)

    def _too_low(
        self, point: Point, outcome: Outcome, penalties: PenaltyParameters, patient: bool
    ) -> np.ndarray:
        tol = self._settings.tol
        rounding = rounding_level(point, outcome, penalties.slopes, self._assembles)
        allowed = np.maximum(rounding, tol or 0.0)
        if tol is not None and patient and not dominates(point, self._start):
            allowed[:] = tol
        return too_low(point, outcome, penalties, self._count, allowed)

    def _finish(self, point: Point, outcome: Outcome, penalties: PenaltyParameters) -> Stepped:
        tol = self._settings.tol
        unmet = tol is not None and violations(point).max(initial=0) > tol
        if unmet and outcome.status is Status.CONVERGED:
            outcome = replace(outcome, status=Status.STALLED)
        return _unpenalised(outcome, self._start), adjusted(penalties, point, outcome, self._count)


def _restore_feasibility(
    start: Point, outcome: Outcome, penalties: PenaltyParameters, count: int
) -> tuple[Outcome, PenaltyParameters]:
    """The penalty rules and the search has ended: look once more, at the violation alone."""
    parameters = penalties.current[:count]
    if (better := less_violated(start, parameters, outcome.direction.weights)) is None:
        return replace(outcome, status=Status.INFEASIBLE), penalties
    # ρ must pay for this move, or the next step would undo it.
    gain = float(parameters @ (violations(start) - violations(better)))
    factor = RISE * max((better.value - start.value) / gain, 1.0)
    moved = replace(outcome, status=Status.RUNNING, point=better)
    return moved, penalties.raised(np.ones(len(penalties.current), bool), factor)


def _is_in_doubt(point: Point, outcome: Outcome) -> bool:
    """Whether any constraint or bound may have had a say in the verdict."""
    first, count = point.evaluation.piece_count, len(point.evaluation.values)
    pressed = outcome.direction.weights[first:count].any() or violations(point).any()
    return bool(pressed) or point.box is not None


def _unpenalised(outcome: Outcome, start: Point) -> Outcome:
    direction, count = outcome.direction, len(start.evaluation.values)
    weights = np.delete(direction.weights, slice(count, len(outcome.point.evaluation.values)))
    end = unrestricted(outcome.point, start)
    return replace(outcome, point=end, direction=replace(direction, weights=weights))
