"""One accelerated step: build a model, search it for a step, and hand on what was learned."""

from __future__ import annotations

from dataclasses import replace

from torch import Tensor

from ...metrics.dense import Dense
from ...metrics.diagonal import Diagonal
from ...models.base import Model, Site, Step
from ...models.choice import across_ties, build_model
from ...models.past import Past
from ...problem.point import Point
from ..outcome import Outcome, Settings, Status
from .carried import Carried
from .certificate import Certificate, grow_reach
from .endgame import Endgame
from .search import Search, ToleranceMet
from .smoothing import Smoother, Smoothing, crawls, suits_smoothing

# A metric learns this many directions by itself, in fewer steps than it takes to unlearn them.
_FEW_PARAMETERS = 30
# A first step that had to shrink to this share shows a poor metric.
_POOR = 0.15
# The share of its predicted decrease that a step on nearly linear pieces gains.
_STRAIGHT = 0.9


def accelerated_step(point: Point, settings: Settings, carried: Carried | None) -> Outcome:
    reach = grow_reach(carried.reach if carried else None, point)
    if carried is None:
        smoothed = suits_smoothing(point, settings.gram)
        carried = Carried(reach, smoothing=Smoothing.at(point) if smoothed else None)
    elif reach is not carried.reach:
        carried = replace(carried, reach=reach)
    outcome = _attempt(point, settings, carried, checked=False)
    outcome = outcome or _attempt(
        point.rechecked(), settings, replace(carried, smoothing=None), checked=True
    )
    assert outcome is not None
    if outcome.status is Status.RUNNING or point.objective.convex:
        return outcome
    return _off_a_tie(point, settings, reach) or outcome


def _off_a_tie(point: Point, settings: Settings, reach: Tensor) -> Outcome | None:
    """One side of a downward kink can be flat while another descends."""
    site = Site(point, Past(), settings.gram, settings.shares)
    model = across_ties(site, point.roundoff**0.75 * abs(point.value))
    certificate = Certificate(point, reach, None)
    if model is None or (step := Search(point, model, certificate).run(settings.rate)) is None:
        return None
    direction = certificate.directions[0]
    return Outcome(Status.RUNNING, step.point, direction, step.direction.epsilon, Carried(reach))


def _attempt(point: Point, settings: Settings, carried: Carried, checked: bool) -> Outcome | None:
    certificate = Certificate(point, carried.reach, settings.tol)
    try:
        smooth = _smoothed_step(point, settings, carried, certificate)
        return smooth or _exact_step(point, settings, carried, certificate, checked)
    except ToleranceMet:
        direction, afresh = certificate.directions[-1], Carried(carried.reach)
        return (
            Outcome(Status.CONVERGED, point, direction, 0.0, afresh)
            if _may_judge(point, checked)
            else None
        )


def _may_judge(point: Point, checked: bool) -> bool:
    """A verdict rests on gradients from the layers only if they were checked at this very point."""
    return checked or not (point.evaluation.layers or (point.is_small and point.counts.by_layers))


def _smoothed_step(
    point: Point, settings: Settings, carried: Carried, certificate: Certificate
) -> Outcome | None:
    if carried.smoothing is None or crawls(carried.smoothing, point):
        return None
    move = Smoother(certificate, settings.rate, settings.shares).step(point, carried.smoothing)
    if move is None:
        return None
    carried = replace(carried, smoothing=move.state)
    return Outcome(Status.RUNNING, move.point, move.direction, move.direction.epsilon, carried)


def _exact_step(
    point: Point, settings: Settings, carried: Carried, certificate: Certificate, checked: bool
) -> Outcome | None:
    model = build_model(point, carried.past, settings.gram, settings.shares)
    search, reach = Search(point, model, certificate), carried.reach
    step: Step | Status | None = search.run(carried.epsilon * settings.rate)
    if isinstance(step, Step) and _misleads(model, step, settings.rate):
        plain = Past(metric=Diagonal.unit_step(step.direction.gradient, settings.shares))
        return _exact_step(point, settings, replace(carried, past=plain), certificate, checked)
    first = certificate.directions[0]
    if step is None:
        if not _may_judge(point, checked):
            return None
        improving = first.stationarity < carried.least_stationarity
        endgame = Endgame(search, reach, settings.rate)
        step = endgame.run(may_step_blind=settings.tol is not None and improving)
    if isinstance(step, Status):
        if (narrower := certificate.narrower_reach()) is not None:
            anew = Certificate(point, narrower, settings.tol)
            return _exact_step(point, settings, Carried(narrower), anew, checked)
        # A later step is on new data or asks for a second opinion, and should start afresh.
        return Outcome(step, point, certificate.tightest(), 0.0, Carried(reach))
    epsilon = search.next_epsilon(step) / settings.rate
    past = search.model.carry(step.direction, step.point, search.met_kink)
    carried = Carried(reach, epsilon, past, min(carried.least_stationarity, first.stationarity))
    return Outcome(Status.RUNNING, step.point, first, step.direction.epsilon, carried)


def _misleads(model: Model, step: Step, rate: float) -> bool:
    """Whether the first search shows that Gauss and Newton's metric does not suit these pieces."""
    first = model.site.past.metric is None and isinstance(model.metric, Dense)
    if not first or len(step.point.x) > _FEW_PARAMETERS:
        return False
    # Of residuals' curvature it knows nothing, so it suits them only if they have none.
    objective = step.point.objective
    bent = step.ratio < _STRAIGHT and bool(objective.weight_set) and objective.terms.are_residuals
    return bent or step.direction.epsilon < _POOR * rate
