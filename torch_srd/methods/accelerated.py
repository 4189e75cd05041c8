"""The default method: a carried ε, a quasi-Newton metric and second-order corrections."""

from __future__ import annotations

from ..oracles.function import Point
from .carried import Carried, LastStep
from .certificate import Certificate, grow_reach
from .endgame import Endgame
from .modeller import Modeller
from .outcome import Outcome, Settings, Status
from .search import GOOD_RATIO, Search, Step, ToleranceMet

_LEAST_GROWTH, _MOST_GROWTH = 4, 100


def accelerated_step(point: Point, settings: Settings, carried: Carried | None) -> Outcome:
    reach = grow_reach(carried.reach if carried else None, point.x)
    carried = carried or Carried(reach)
    certificate = Certificate(point, reach, settings.tol)
    modeller = Modeller(point, settings, carried)
    search = Search(point, certificate, modeller)
    step: Step | Status | None
    try:
        step = search.run(carried.epsilon * settings.rate)
        first = certificate.directions[0]
        if step is None:
            improving = first.stationarity < carried.least_stationarity
            endgame = Endgame(search, modeller, reach, settings.rate)
            step = endgame.run(may_step_blind=settings.tol is not None and improving)
    except ToleranceMet:
        return Outcome(Status.CONVERGED, point, certificate.directions[-1], 0.0, Carried(reach))
    if isinstance(step, Status):
        # A later step is on new data or asks for a second opinion, and should start afresh.
        return Outcome(step, point, certificate.best(), 0.0, Carried(reach))

    direction, shift = step.direction, step.point.x - point.x
    epsilon = direction.epsilon
    if step.ratio >= GOOD_RATIO and not search.shrunk:
        # A parabola through the step says how much longer it could have been.
        epsilon *= max(_LEAST_GROWTH, 0.5 / max(1 - step.ratio, 0.5 / _MOST_GROWTH))
    cuts, mix = modeller.cuts_to_keep(direction)
    last = LastStep(
        shift,
        direction.epsilon,
        direction.weights,
        direction.gradient,
        None if cuts is None else cuts.moved(shift),
        mix,
    )
    carried = Carried(
        reach,
        modeller.mode,
        # ε = 1 is the quasi-Newton step. Longer ones come from the metric growing.
        min(epsilon, 1.0) / settings.rate,
        modeller.metric,
        last,
        modeller.ledger(),
        min(carried.least_stationarity, first.stationarity),
        0.9 * carried.kinks + search.met_kink,
    )
    return Outcome(Status.RUNNING, step.point, first, direction.epsilon, carried)
