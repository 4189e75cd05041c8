"""One accelerated step: build a model, search it for a step, and hand on what was learned."""

from __future__ import annotations

from dataclasses import replace

from torch import Tensor

from ...metrics.bfgs import BFGS
from ...metrics.diagonal import Diagonal
from ...models.base import Model, ModelContext, Step
from ...models.choice import across_ties, build_model
from ...models.newton import NewtonModel, may_be_sparse
from ...models.state import ModelState
from ...problem.point import Point
from ...subproblems.direction import Direction
from ..outcome import Outcome, Settings, Status
from .certificate import Certificate, update_peak_sizes
from .moves import Mover, MoveState, crawls, is_too_large_for_exact_steps, moves_wanted, suits_moves
from .newton import newton_step
from .search import Search, ToleranceMet
from .state import AcceleratedState
from .termination import TerminationCheck
from .zeros import has_stray_entries, with_exact_zeros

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
        smoothed = smoothed and not is_sparse(point, settings, None)
        state = AcceleratedState(peak_sizes, smoothing=MoveState.at(point) if smoothed else None)
    elif peak_sizes is not state.peak_sizes:
        state = replace(state, peak_sizes=peak_sizes)
    # A Newton step is too dear to repeat for a verdict.
    if checked := state.model_state.model == NewtonModel.name:
        point.function.runner.forget_checks()
    outcome = _attempt(point, settings, state, checked)
    if outcome is None:
        point.function.runner.forget_checks()
        outcome = _attempt(
            point.at(point.x), settings, replace(state, smoothing=None), checked=True
        )
    assert outcome is not None
    if outcome.status is Status.RUNNING or point.objective.convex:
        return outcome
    return _off_a_tie(point, settings, peak_sizes) or outcome


def is_sparse(point: Point, settings: Settings, state: AcceleratedState | None) -> bool:
    """Whether the next step will try the exact Hessian."""
    if state and (state.smoothing or state.model_state.model not in (None, NewtonModel.name)):
        return False
    return may_be_sparse(point, *_options(settings))


def _options(settings: Settings) -> tuple[str, Tensor | None, float]:
    return settings.gram, settings.lr_scales, settings.rate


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
        if not _may_judge(point, checked):
            return None
        return _verdict(Status.CONVERGED, point, certificate, direction, afresh)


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
    model = build_model(point, state.model_state, *_options(settings))
    search, peak_sizes = Search(point, model, certificate), state.peak_sizes
    step: Step | Status | None
    if isinstance(model, NewtonModel):
        step = newton_step(search, model, settings.tol is not None)
    else:
        step = search.run(state.epsilon * settings.rate)
    if isinstance(step, Step) and _misleads(model, step, settings.rate):
        plain = ModelState(metric=Diagonal.unit_step(step.direction.gradient, settings.lr_scales))
        return _exact_step(point, settings, replace(state, model_state=plain), certificate, checked)
    if (milestone := state.milestone.after(point, certificate)) is not state.milestone:
        state = replace(state, milestone=milestone)
    step = _early_verdict(search, step, state) or step
    if not isinstance(step, Step) and not _may_judge(point, checked):
        return None
    if step is None:
        improving = certificate.directions[0].stationarity < state.least_stationarity
        check = TerminationCheck(search, peak_sizes, settings.rate)
        step = check.run(may_step_blind=settings.tol is not None and improving)
    if isinstance(step, Step):
        return _taken(search, step, state, settings.rate)
    if (narrower := certificate.smaller_peak_sizes()) is not None:
        anew = Certificate(point, narrower, settings.tol)
        return _exact_step(point, settings, AcceleratedState(narrower), anew, checked)
    # A later step is on new data or asks for a second opinion, and should start afresh.
    name = model.name if isinstance(search.model, NewtonModel) else None
    afresh = AcceleratedState(peak_sizes, model_state=ModelState(name))
    return _verdict(step, point, certificate, certificate.tightest(), afresh)


def _early_verdict(
    search: Search, step: Step | Status | None, state: AcceleratedState
) -> Status | None:
    """End a large run that no longer gains, whose last digits and probes would be dear."""
    point, moves = search.point, isinstance(step, Step)
    halves = isinstance(step, Step) and step.point.value <= point.value / 2
    if not (point.is_small or halves) and search.certificate.has_vanished():
        return Status.CONVERGED
    return Status.STALLED if moves and state.milestone.is_overdue(state.model_state) else None


def _taken(search: Search, step: Step, state: AcceleratedState, rate: float) -> Outcome:
    end, first = step.point, search.certificate.directions[0]
    if has_stray_entries(end, state.peak_sizes):
        # Now there is a gain to pay for the rounding, so that f never rises.
        zeroed = with_exact_zeros(end, step.direction.weights, search.certificate.resolution)
        if zeroed and zeroed.value <= end.value + (search.point.value - end.value) / 10:
            end = zeroed
    epsilon = search.next_epsilon(step) / rate
    model_state = search.model.carry(step.direction, end, search.met_kink)
    if state.milestone.wants_restart(model_state):
        epsilon, model_state = 1.0, ModelState(model_state.model, work=model_state.work)
    least = min(state.least_stationarity, first.stationarity)
    state = AcceleratedState(state.peak_sizes, epsilon, model_state, least, None, state.milestone)
    return Outcome(Status.RUNNING, end, first, step.direction.epsilon, state)


def _verdict(
    status: Status,
    point: Point,
    certificate: Certificate,
    direction: Direction,
    state: AcceleratedState,
) -> Outcome:
    if status is Status.CONVERGED and point.objective.terms.norms:
        zeroed = with_exact_zeros(point, direction.weights, certificate.slack)
        if zeroed and zeroed.value <= point.value + certificate.resolution:
            point = zeroed
    return Outcome(status, point, direction, 0.0, state)


def _misleads(model: Model, step: Step, rate: float) -> bool:
    """Whether the first search shows that Gauss and Newton's metric does not suit these pieces."""
    first = model.context.model_state.metric is None and isinstance(model.metric, BFGS)
    if not first or len(step.point.x) > _FEW_PARAMETERS:
        return False
    # Of residuals' curvature it knows nothing, so it suits them only if they have none.
    objective = step.point.objective
    bent = step.ratio < _STRAIGHT and bool(objective.weight_set) and objective.terms.are_residuals
    return bent or step.direction.epsilon < _POOR * rate
