"""One accelerated step: build a model, search it for a step, and hand on what was learned."""

from __future__ import annotations

from dataclasses import replace

from torch import Tensor

from ...metrics.bfgs import BFGS
from ...metrics.diagonal import Diagonal
from ...models.base import Model, ModelContext, Step
from ...models.choice import across_ties, build_model
from ...models.state import ModelState
from ...problem.point import Point
from ..outcome import Outcome, Settings, Status
from .certificate import Certificate, update_peak_sizes
from .moves import Mover, MoveState, crawls, is_too_large_for_exact_steps, moves_wanted, suits_moves
from .search import Search, ToleranceMet
from .state import AcceleratedState
from .termination import TerminationCheck

# A metric learns this many directions by itself, in fewer steps than it takes to unlearn them.
_FEW_PARAMETERS = 30
# A first step that had to shrink to this fraction shows a poor metric.
_POOR = 0.15
# The fraction of its predicted decrease that a step on nearly linear pieces gains.
_STRAIGHT = 0.9


def accelerated_step(point: Point, settings: Settings, state: AcceleratedState | None) -> Outcome:
    peak_sizes = update_peak_sizes(state.peak_sizes if state else None, point)
    if state is None:
        smoothed = suits_moves(point, settings.gram)
        state = AcceleratedState(peak_sizes, smoothing=MoveState.at(point) if smoothed else None)
    elif peak_sizes is not state.peak_sizes:
        state = replace(state, peak_sizes=peak_sizes)
    outcome = _attempt(point, settings, state, checked=False)
    if outcome is None:
        point.function.runner.forget_checks()
        outcome = _attempt(
            point.at(point.x), settings, replace(state, smoothing=None), checked=True
        )
    assert outcome is not None
    if outcome.status is Status.RUNNING or point.objective.convex:
        return outcome
    return _off_a_tie(point, settings, peak_sizes) or outcome


def _off_a_tie(point: Point, settings: Settings, peak_sizes: Tensor) -> Outcome | None:
    """One side of a downward kink can be flat while another descends."""
    context = ModelContext(point, ModelState(), settings.gram, settings.lr_scales)
    model = across_ties(context, point.roundoff**0.75 * abs(point.value))
    certificate = Certificate(point, peak_sizes, None)
    if model is None or (step := Search(point, model, certificate).run(settings.rate)) is None:
        return None
    direction = certificate.directions[0]
    return Outcome(
        Status.RUNNING, step.point, direction, step.direction.epsilon, AcceleratedState(peak_sizes)
    )


def _attempt(
    point: Point, settings: Settings, state: AcceleratedState, checked: bool
) -> Outcome | None:
    certificate = Certificate(point, state.peak_sizes, settings.tol)
    try:
        smooth = _step_of_moves(point, settings, state, certificate)
        return smooth or _exact_step(point, settings, state, certificate, checked)
    except ToleranceMet:
        direction, afresh = certificate.directions[-1], AcceleratedState(state.peak_sizes)
        return (
            Outcome(Status.CONVERGED, point, direction, 0.0, afresh)
            if _may_judge(point, checked)
            else None
        )


def _may_judge(point: Point, checked: bool) -> bool:
    """A verdict rests on gradients from the layers only if they were checked at this very point."""
    return checked or not (point.evaluation.layers or (point.is_small and point.counts.by_layers))


def _step_of_moves(
    point: Point, settings: Settings, state: AcceleratedState, certificate: Certificate
) -> Outcome | None:
    only_way = is_too_large_for_exact_steps(point) and suits_moves(point, settings.gram)
    smoothing = state.smoothing or (MoveState.at(point) if only_way else None)
    if smoothing is None or (not only_way and crawls(smoothing, point)):
        return None
    move = Mover(certificate, settings.rate, settings.lr_scales).step(
        point, smoothing, moves_wanted(smoothing, point)
    )
    if move is None:
        stalled = Status.STALLED, point, certificate.directions[0], 0.0
        return Outcome(*stalled, AcceleratedState(state.peak_sizes)) if only_way else None
    state = replace(state, smoothing=move.state)
    return Outcome(Status.RUNNING, move.point, move.direction, move.direction.epsilon, state)


def _exact_step(
    point: Point,
    settings: Settings,
    state: AcceleratedState,
    certificate: Certificate,
    checked: bool,
) -> Outcome | None:
    model = build_model(point, state.model_state, settings.gram, settings.lr_scales)
    search, peak_sizes = Search(point, model, certificate), state.peak_sizes
    step: Step | Status | None = search.run(state.epsilon * settings.rate)
    if isinstance(step, Step) and _misleads(model, step, settings.rate):
        plain = ModelState(metric=Diagonal.unit_step(step.direction.gradient, settings.lr_scales))
        return _exact_step(point, settings, replace(state, model_state=plain), certificate, checked)
    first = certificate.directions[0]
    if step is None:
        if not _may_judge(point, checked):
            return None
        improving = first.stationarity < state.least_stationarity
        check = TerminationCheck(search, peak_sizes, settings.rate)
        step = check.run(may_step_blind=settings.tol is not None and improving)
    if isinstance(step, Status):
        if (narrower := certificate.smaller_peak_sizes()) is not None:
            anew = Certificate(point, narrower, settings.tol)
            return _exact_step(point, settings, AcceleratedState(narrower), anew, checked)
        # A later step is on new data or asks for a second opinion, and should start afresh.
        return Outcome(step, point, certificate.tightest(), 0.0, AcceleratedState(peak_sizes))
    epsilon = search.next_epsilon(step) / settings.rate
    model_state = search.model.carry(step.direction, step.point, search.met_kink)
    state = AcceleratedState(
        peak_sizes, epsilon, model_state, min(state.least_stationarity, first.stationarity)
    )
    return Outcome(Status.RUNNING, step.point, first, step.direction.epsilon, state)


def _misleads(model: Model, step: Step, rate: float) -> bool:
    """Whether the first search shows that Gauss and Newton's metric does not suit these pieces."""
    first = model.context.model_state.metric is None and isinstance(model.metric, BFGS)
    if not first or len(step.point.x) > _FEW_PARAMETERS:
        return False
    # Of residuals' curvature it knows nothing, so it suits them only if they have none.
    objective = step.point.objective
    bent = step.ratio < _STRAIGHT and bool(objective.weight_set) and objective.terms.are_residuals
    return bent or step.direction.epsilon < _POOR * rate
