"""A full-batch step under constraints or bounds: chooses how the bounds are kept."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...limits import BOUNDS_IN_QP
from ...problem.constraints import violations
from ...problem.point import Point
from ...problem.restrictions import other_sides, penalised, pinning, unrestricted
from ...subproblems.route import JacobianCost, jacobian_cost
from ..accelerated.state import AcceleratedState
from ..accelerated.step import is_sparse
from ..outcome import Outcome, Settings, Status
from .penalty_method import PenaltyMethod, Stepped
from .penalty_parameters import PenaltyParameters
from .working_set import all_press, choose_entries, outside_of

# A clipped step that gains less than this fraction of f is jammed.
_JAMMED = 1e-4
# Each tied side costs a whole search, and each working set a whole verdict.
_MOST_TIES = 64
_MOST_WORKING_SETS = 6


def constrained_step(
    start: Point,
    settings: Settings,
    state: AcceleratedState | None,
    penalties: PenaltyParameters | None,
) -> Stepped:
    outcome, after = _within_bounds(start, settings, state, penalties)
    if outcome.status is not Status.CONVERGED or start.objective.convex:
        return outcome, after
    # A penalised step follows one side of a downward kink, and that side may be the blocked one.
    for tried, side in enumerate(other_sides(start)):
        if tried == _MOST_TIES:
            return replace(outcome, status=Status.STALLED), after
        afresh = AcceleratedState(outcome.state.peak_sizes)
        other, other_penalties = _within_bounds(side, settings, afresh, after)
        if other.status is Status.RUNNING:
            return replace(other, point=unrestricted(other.point, start)), other_penalties
    return outcome, after


def _within_bounds(
    start: Point,
    settings: Settings,
    state: AcceleratedState | None,
    penalties: PenaltyParameters | None,
) -> Stepped:
    """Keep the bounds as faces in the QP, for all entries or for some, or else by clipping."""
    if start.box is not None and penalties is not None and penalties.entries is not None:
        outcome, after = _on_working_set(start, settings, penalties.entries, state, penalties)
        if outcome.status is not Status.STALLED or after is not None:
            return outcome, after
        state, penalties = None, None
    # A limit's kinks show only under its penalty.
    limited = start.evaluation.layout.limits and penalised(start, np.ones(len(violations(start))))
    if is_sparse(limited or start, settings, state):
        method = PenaltyMethod(start, settings, assembles=False, faces=start.box is not None)
        return method.step(state, penalties)
    assembles = settings.gram != "atoms" and jacobian_cost(start) <= JacobianCost.QUICK
    faces_fit = start.box is not None and len(start.x) <= BOUNDS_IN_QP
    had_faces = penalties is not None and len(penalties.current) > len(violations(start))
    faces = faces_fit and (assembles or had_faces)
    method = PenaltyMethod(start, settings, assembles=assembles, faces=faces)
    outcome, after = method.step(state, penalties)
    if start.box is None or faces or not _is_jammed(start, outcome, assembles):
        return outcome, after
    if faces_fit:
        return PenaltyMethod(start, settings, assembles=assembles, faces=True).step()
    entries = choose_entries(start, start.gradients(outcome.direction.weights[None])[0])
    if entries is None or jacobian_cost(start) > JacobianCost.FOR_VERDICT:
        return outcome, after
    exact = _on_working_set(start, settings, entries)
    gave_up = exact[0].status is Status.STALLED and outcome.status is Status.RUNNING
    return (outcome, after) if gave_up else exact


def _is_jammed(start: Point, outcome: Outcome, assembles: bool) -> bool:
    """Clipped steps can crawl or stop where a kink meets a bound."""
    if outcome.status is not Status.RUNNING:
        return outcome.status is Status.STALLED
    gain, kinked = start.value - outcome.point.value, start.objective.terms.kinks is not None
    return assembles and kinked and 0 <= gain < _JAMMED * abs(start.value)


def _on_working_set(
    start: Point,
    settings: Settings,
    entries: np.ndarray,
    state: AcceleratedState | None = None,
    penalties: PenaltyParameters | None = None,
) -> Stepped:
    for _ in range(_MOST_WORKING_SETS):
        held = outside_of(entries, start)
        method = PenaltyMethod(pinning(start, held), settings, assembles=True, faces=True)
        outcome, after = method.step(state, penalties)
        outcome = replace(outcome, point=unrestricted(outcome.point, start))
        if outcome.status is Status.RUNNING:
            return outcome, after and replace(after, entries=entries)
        gradient = start.gradients(outcome.direction.weights[None])[0]
        if all_press(start, gradient, held):
            return outcome, after and replace(after, entries=entries)
        if (chosen := choose_entries(start, gradient)) is None:
            break
        entries, state, penalties = chosen, None, None
    return replace(outcome, status=Status.STALLED), None
