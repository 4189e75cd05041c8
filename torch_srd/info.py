"""The report on one step."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .autodiff.evaluation import Evaluation, Shaped
from .autodiff.passes import Counts
from .methods.messages import ON_MINIBATCHES, OPENING
from .methods.minibatch.step import BatchOutcome
from .methods.outcome import GroupReport, Outcome, Status
from .problem.point import Point
from .records import record

_WAYS = {
    (True, False): "layers",
    (False, True): "autograd",
    (True, True): "mixed",
    (False, False): "single",
}


class _Unsent(NamedTuple):
    """Tensors on the host. Sending them would wait for the device, and few steps' are read."""

    value: Any
    device: torch.device

    def sent(self) -> Any:
        value, device = self
        if isinstance(value, dict):
            return {key: part.to(device) for key, part in value.items()}
        if isinstance(value, (list, tuple)):
            return type(value)(part.to(device) for part in value)
        return value.to(device)


def _sent_when_read(name: str) -> property:
    def read(info: StepInfo) -> Any:
        if isinstance(value := vars(info).get(name), _Unsent):
            vars(info)[name] = value = value.sent()
        return value

    return property(read, lambda info, value: vars(info).update({name: value}))


@record(
    "report",
    "value stationarity gap weights status epsilon step_size active_pieces closure_calls "
    "backward_passes step minibatch gradients smoothed_stationarity violation multipliers model "
    "message",
    groups="_groups",
)
@dataclass(frozen=True, eq=False)
class StepInfo:
    """What the last step found and did.

    Attributes:
        value: the objective at the parameters as the step left them. On minibatches it is the
            batch's, where its gradient was taken.
        stationarity: ‖Jᵀy‖ at the point where the step began.
        gap: f − (y·c − p(y)) there. A small `stationarity` certifies nothing unless this is small.
        weights: y, shaped like the closure's result.
        status: whether the optimizer has finished, and how.
        epsilon: the regularization ε that gave y.
        step_size: the multiple of the direction −H Jᵀy that was taken; 0 if nothing moved.
        active_pieces: how many weights are not zero.
        closure_calls: calls of the closure in this step.
        backward_passes: products with the Jacobian in this step, batched or not.
        step: how many steps have been taken, this one included.
        minibatch: whether the step treated the pieces as one batch of many.
        gradients: "layers" if one backward pass gave every piece's gradient, "autograd" if each
            took its own, "mixed" if that differed among the parameters, and "single" if the step
            needed only one gradient at a time.
        smoothed_stationarity: on minibatches, an estimate of the whole data's `stationarity` over
            the last hundred steps or so. Otherwise it is `stationarity`.
        violation: by how much the worst constraint is broken, at the same point as `value`, which
            holds no penalty.
        multipliers: one vector, with those of the inequalities and then those of the equalities.
            It is None without `Constrained`.
        model: what kind of step it was: "gauss-newton" on a network's residuals, "layer-wise" for
            other moves on a network, "quasi-newton" for an exact step, "newton" for one with
            the exact Hessian, "minibatch", or "paper" for Algorithms 1 and 2.
        message: one sentence on why the run ended, or on which method runs and, if a quicker one
            was passed over, why. It is for people, and its wording may change.
    """

    value: float
    stationarity: float
    gap: float
    weights: Shaped = field(repr=False)
    status: Status
    epsilon: float
    step_size: float
    active_pieces: int
    closure_calls: int
    backward_passes: int
    step: int
    minibatch: bool
    gradients: str = "autograd"
    smoothed_stationarity: float = math.nan
    violation: float = 0.0
    multipliers: Tensor | None = field(default=None, repr=False)
    _groups: GroupReport | None = field(default=None, repr=False)
    model: str = ""
    message: str = ""

    def __getstate__(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in vars(self)}

    @property
    def group_losses(self) -> dict[int | str, float]:
        """Each group's loss by label, if the closure returns group means or a dict of losses.

        It is the loss where the step began. On minibatches it is a running mean, for every group
        seen.
        """
        return self._groups.by_label(self._groups.losses) if self._groups else {}

    @property
    def group_weights(self) -> dict[int | str, float]:
        """The same groups' weights in the objective."""
        return self._groups.by_label(self._groups.weights) if self._groups else {}


for _name in ("weights", "multipliers"):
    setattr(StepInfo, _name, _sent_when_read(_name))


def report(start: Point, outcome: Outcome, step: int) -> StepInfo:
    direction, evaluation = outcome.direction, start.evaluation
    # Atoms only bound p(y) from above.
    polyhedral = start.objective.polytope is not None
    gap = direction.gap if polyhedral else start.gap(direction.weights, direction.gap)
    weights, count = direction.weights[: len(evaluation.values)], evaluation.piece_count
    labels = evaluation.identity.pieces
    return StepInfo(
        value=outcome.point.value,
        stationarity=direction.stationarity,
        gap=float(gap),
        status=outcome.status,
        epsilon=direction.epsilon,
        step_size=outcome.step_size,
        step=step,
        minibatch=False,
        model=outcome.state.model if outcome.state else "",
        message=outcome.message,
        smoothed_stationarity=direction.stationarity,
        _groups=GroupReport(labels.names, evaluation.values[:count], weights[:count])
        if labels
        else None,
        **_common_fields(evaluation, outcome.point.evaluation, weights, start.counts, start.device),
    )


def batch_report(
    outcome: BatchOutcome, counts: Counts, device: torch.device, step: int
) -> StepInfo:
    batch, state = outcome.batch, outcome.state
    return StepInfo(
        value=outcome.value,
        stationarity=outcome.stationarity,
        gap=outcome.gap,
        status=Status.RUNNING,
        epsilon=outcome.step_size,
        step_size=outcome.step_size,
        step=step,
        minibatch=not state.opening,
        model="layer-wise" if state.opening else "minibatch",
        message=OPENING if state.opening else ON_MINIBATCHES,
        smoothed_stationarity=math.sqrt(abs(state.agreement)),
        _groups=batch.groups,
        **_common_fields(outcome.evaluation, outcome.reached, batch.reported, counts, device),
    )


def empty_report(last: StepInfo | None, counts: Counts, device: torch.device) -> StepInfo:
    """For a batch without any pieces. The running values stay as they were."""
    return StepInfo(
        value=0.0,
        stationarity=0.0,
        gap=0.0,
        weights=torch.zeros(0, device=device),
        status=Status.RUNNING,
        epsilon=0.0,
        step_size=0.0,
        active_pieces=0,
        closure_calls=counts.closure_calls,
        backward_passes=0,
        step=last.step + 1 if last else 1,
        minibatch=True,
        model="minibatch",
        message=ON_MINIBATCHES,
        gradients="single",
        smoothed_stationarity=last.smoothed_stationarity if last else 0.0,
        multipliers=last.multipliers if last else None,
        _groups=last._groups if last else None,
    )


def without_level(info: StepInfo, level: float, added: float) -> StepInfo:
    """Take out a constant that was added to each piece, and so `added` to the objective."""
    groups = info._groups and replace(info._groups, losses=info._groups.losses - level)
    return replace(info, value=info.value - added, _groups=groups)


def _common_fields(
    start: Evaluation, end: Evaluation, weights: np.ndarray, counts: Counts, device: torch.device
) -> dict[str, Any]:
    count, constrained = start.piece_count, start.layout.constrained
    multipliers = weights[count:][~start.inside_limits] if start.layout.limits else weights[count:]
    unsent = lambda value: value if device.type == "cpu" else _Unsent(value, device)
    return {
        "weights": unsent(start.shaped(weights)),
        "active_pieces": int(np.count_nonzero(weights[:count])),
        "closure_calls": counts.closure_calls,
        "backward_passes": counts.backward_passes,
        "gradients": _WAYS[counts.by_layers, counts.by_autograd],
        "violation": float(end.violations.max(initial=0.0)) if constrained else 0.0,
        "multipliers": unsent(start.as_tensor(multipliers)) if constrained else None,
    }
