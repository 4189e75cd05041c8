"""The exact ℓ₁ penalty method (Han, 1977; Powell, 1978), around a step without constraints.

A step lowers f + Σ ρᵢ · violationᵢ. A multiplier that reaches its ρ shows that ρ is too low.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ....models.state import ModelState
from ....plan import Method
from ....problem.constraints import violations
from ....problem.point import Point
from ....problem.restrictions import penalised, unrestricted
from ...outcome import Status
from ..evidence import Doubt
from ..state import PenaltyParameters, Result, State
from .feasibility import less_violated, rounding_level
from .penalty_parameters import (
    RISE,
    adjusted,
    are_stale,
    dominates,
    initial_penalties,
    raised,
    ran_away,
    too_low,
    with_firm_faces,
)

# A network needs many steps to become feasible, however high ρ is.
_SLOW_RISE = 1.1
# After so many rises in one step, a step that moves is taken as it is.
_PATIENCE = 8
# So many rises take ρ beyond any ratio of slopes that float64 can tell.
_MOST_RISES = 60

#: Takes a step from a point whose constraints and bounds have been taken in.
InnerStep = Callable[[Point, State], Result]


class PenaltyMethod:
    """`point` is `start` under a partition of the box. With `assembles`, J is worth having."""

    def __init__(self, start: Point, point: Point, assembles: bool, inner_step: InnerStep) -> None:
        self._start, self._point = start, point
        self._assembles, self._inner_step = assembles, inner_step
        self._count = sum(start.evaluation.layout.constraints)
        # Entries that are held for one step only still count in the constraints' slopes.
        self._measured = start if point.function.clips else point

    def step(self, state: State) -> Result:
        """The result is under the f of `start`."""
        if not (self._count or self._point.function.faces):
            result = self._inner_step(self._point, State() if state.penalties else state)
            return replace(result, point=unrestricted(result.point, self._start))
        if state.penalties is None or len(state.penalties.current) != len(violations(self._point)):
            state = State(penalties=self._first_penalties())
        result = self._descend(state)
        if result.has_converged and _is_in_doubt(self._start, result):
            old, fresh = result.state.penalties, self._first_penalties()
            if old is not None and are_stale(old, fresh, self._measured, result):
                return self._descend(State(result.state.peak_sizes, penalties=fresh))
        return result

    def _first_penalties(self) -> PenaltyParameters:
        return initial_penalties(self._measured, self._count, self._assembles)

    def _descend(self, state: State) -> Result:
        """Take the step again with higher ρ until it does enough for the constraints."""
        point, count, penalties = self._point, self._count, state.penalties
        assert penalties is not None
        settings = point.settings
        if self._assembles and Method.MOVES not in self._measured.plan.methods:
            settings = replace(settings, gram="jacobian")
        for rises in range(_MOST_RISES):
            penalties = with_firm_faces(penalties, count)
            point = penalised(point, penalties.current, settings)
            result = self._inner_step(point, state)
            short = self._too_low(point, result, penalties, patient=rises < _PATIENCE)
            if (far := ran_away(point, result, penalties)).any():
                penalties = raised(penalties, far)
                if rises:
                    # If no ρ holds the step back, the metric is at fault.
                    state = replace(state, model_state=ModelState())
                continue
            if result.state.moves is not None or not short.any():
                penalties = raised(penalties, short, _SLOW_RISE)
                break
            if dominates(point, self._start):
                if result.has_moved:
                    break
                return self._restore_feasibility(result, penalties)
            worse = violations(result.point)[short].sum() > violations(point)[short].sum()
            penalties = raised(penalties, short)
            if result.has_moved and (rises >= _PATIENCE or not (worse or short[count:].any())):
                break
        else:
            result = replace(result, point=point, step_size=0.0).doubted(Doubt.UNSETTLED)
        tol = settings.tol
        if result.has_converged and tol is not None and violations(point).max(initial=0) > tol:
            result = result.doubted(Doubt.VIOLATED)
        return self._unpenalised(result, adjusted(penalties, point, result, count))

    def _too_low(
        self, point: Point, result: Result, penalties: PenaltyParameters, patient: bool
    ) -> np.ndarray:
        tol = point.settings.tol
        rounding = rounding_level(point, result, penalties.slopes, self._assembles)
        allowed = np.maximum(rounding, tol or 0.0)
        if tol is not None and patient and not dominates(point, self._start):
            allowed[:] = tol
        return too_low(point, result, penalties, self._count, allowed)

    def _restore_feasibility(self, result: Result, penalties: PenaltyParameters) -> Result:
        """The penalty rules and the search has ended: look once more, at the violation alone."""
        start, parameters = self._start, penalties.current[: self._count]
        result = self._unpenalised(result, penalties)
        if (better := less_violated(start, parameters, result.direction.weights)) is None:
            return result.doubted(Doubt.IRREDUCIBLE_VIOLATION)
        # ρ must pay for this move, or the next step would undo it.
        gain = float(parameters @ (violations(start) - violations(better)))
        factor = RISE * max((better.value - start.value) / gain, 1.0)
        penalties = raised(penalties, np.ones(len(penalties.current), bool), factor)
        state = replace(result.state, penalties=penalties)
        return replace(result, status=Status.RUNNING, point=better, state=state)

    def _unpenalised(self, result: Result, penalties: PenaltyParameters) -> Result:
        faces = slice(len(self._start.evaluation.values), len(result.point.evaluation.values))
        direction = replace(result.direction, weights=np.delete(result.direction.weights, faces))
        end, state = unrestricted(result.point, self._start), result.state
        return replace(
            result, point=end, direction=direction, state=replace(state, penalties=penalties)
        )


def _is_in_doubt(point: Point, result: Result) -> bool:
    """Whether any constraint or bound may have had a say in the verdict."""
    first, count = point.evaluation.piece_count, len(point.evaluation.values)
    pressed = any(each.weights[first:count].any() for each in result.evidence.directions)
    return pressed or bool(violations(point).any()) or point.box is not None
