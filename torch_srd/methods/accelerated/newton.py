"""A step with the exact Hessian. No flat valley can hide from it, so a verdict needs no probes."""

from __future__ import annotations

from ...models.base import Step
from ...models.newton import NewtonModel
from ..outcome import Status
from .search import Search, ToleranceMet

# Where f vanishes quadratically, each step gains less than a digit. So the last two are spared.
_FRACTION_OF_SLACK = 0.1


def newton_step(search: Search, model: NewtonModel, has_tolerance: bool) -> Step | Status | None:
    """Return None if only the other models can tell."""
    certificate = search.certificate
    if (direction := model.with_last_weights()) is not None:
        if certificate.note(direction):
            raise ToleranceMet
        if direction.predicted <= _FRACTION_OF_SLACK * certificate.slack and _holds(search, model):
            return Status.CONVERGED
        # It would stand for the step in the report, and is not the subproblem's solution.
        certificate.directions.clear()
    search.fraction_of_slack = 0.0 if has_tolerance else _FRACTION_OF_SLACK
    step = search.run(1.0)
    if step is None and model.context.model_state.damping:
        model.undamp()
        step = search.run(1.0)
    search.fraction_of_slack = 0.0
    if step and direction and model.context.model_state.last is None:
        # From a far start, the linearised kinks may bar a way that the true ones leave open.
        bold = search.attempt(direction, direction.predicted)
        step = bold if bold.point.value < step.point.value else step
    return step or (Status.CONVERGED if _holds(search, model) else None)


def _holds(search: Search, model: NewtonModel) -> bool:
    certificate = search.certificate
    left = certificate.directions[-1].predicted + model.newton_error
    return left <= certificate.slack and certificate.is_bounded and certificate.holds()
