"""One accelerated step: build a model, search it for a step, and hand on what was learned."""

from __future__ import annotations

from ...models.base import Step
from ...models.choice import build_model
from ...problem.point import Point
from ..outcome import Outcome, Settings, Status
from .carried import Carried
from .certificate import Certificate, grow_reach
from .endgame import Endgame
from .search import Search, ToleranceMet


def accelerated_step(point: Point, settings: Settings, carried: Carried | None) -> Outcome:
    reach = grow_reach(carried.reach if carried else None, point.x)
    carried = carried or Carried(reach)
    certificate = Certificate(point, reach, settings.tol)
    model = build_model(point, carried.past, settings.gram, settings.shares)
    search = Search(point, model, certificate)
    step: Step | Status | None
    try:
        step = search.run(carried.epsilon * settings.rate)
        first = certificate.directions[0]
        if step is None:
            improving = first.stationarity < carried.least_stationarity
            endgame = Endgame(search, reach, settings.rate)
            step = endgame.run(may_step_blind=settings.tol is not None and improving)
    except ToleranceMet:
        return Outcome(Status.CONVERGED, point, certificate.directions[-1], 0.0, Carried(reach))
    if isinstance(step, Status):
        # A later step is on new data or asks for a second opinion, and should start afresh.
        return Outcome(step, point, certificate.best(), 0.0, Carried(reach))
    carried = Carried(
        reach,
        search.next_epsilon(step) / settings.rate,
        search.model.carry(step.direction, step.point, search.met_kink),
        min(carried.least_stationarity, first.stationarity),
    )
    return Outcome(Status.RUNNING, step.point, first, step.direction.epsilon, carried)
