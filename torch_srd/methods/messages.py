"""One sentence on a step: why the run ended, or which method runs, and why no quicker one does."""

from __future__ import annotations

from .accelerated.evidence import Doubt, Evidence
from .accelerated.verdict import is_unbounded
from .outcome import Status

_RUNNING = {
    "gauss-newton": "Taking Gauss-Newton steps",
    "newton": "Taking Newton's steps",
    "layer-wise": "Taking layer-wise steps",
    "quasi-newton": "Taking quasi-Newton steps",
    "paper": "Taking the paper's steps",
}
ON_MINIBATCHES = "Taking minibatch steps, which go on for as long as there are batches."
OPENING = "Taking a cautious first step, since the next one may be on another batch."
WARMING_UP = "Waiting, because every lr is 0."
#: Of several, the first one counts.
_DOUBTS = {
    Doubt.FROZEN: "every lr is 0",
    Doubt.UNSETTLED: "it did not settle which bounds, constraints or tied pieces are active",
    Doubt.VIOLATED: "the constraints hold to rounding but not to tol; raise tol, or use float64",
    Doubt.STEEP_BOUND: "every step ends on a bound where the slope is infinite; move that bound in",
    Doubt.IMPRECISE: "the dtype has too few digits for this problem; use float64",
    Doubt.IDLE: "many steps gained next to nothing among kinks inside the closure, such as ReLUs",
    Doubt.UNEXPLAINED_SLOPE: "a parameter still has a slope, but no step along it gains",
}


def running_message(model: str, obstacle: str) -> str:
    return f"{_RUNNING[model]}; {obstacle}." if obstacle else f"{_RUNNING[model]}."


def final_message(status: Status, evidence: Evidence) -> str:
    if status is Status.INFEASIBLE:
        return "The constraints are not met, and no nearby point meets them better."
    if status is Status.STALLED:
        return f"Stalled, because {_cause_of_stall(evidence)}."
    if evidence.tol is not None:
        return "The tolerance was met."
    return "Converged: no step lowers the objective by more than rounding."


def _cause_of_stall(evidence: Evidence) -> str:
    for doubt, cause in _DOUBTS.items():
        if doubt in evidence.doubts:
            return cause
    if is_unbounded(evidence):
        return "the objective seems to have no lower bound"
    if evidence.tol is not None:
        return f"no step lowers the objective, but tol={evidence.tol:g} was not met"
    return (
        "no step lowers the objective although its gradient is not small, as at a kink inside the "
        "closure (abs, max, ReLU) or with a wrong gradient"
    )
