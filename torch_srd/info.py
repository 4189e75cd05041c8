"""The report on one step."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np
from torch import Tensor

from .methods.outcome import GroupReport, Outcome, Status
from .problem.constraints import violations
from .problem.point import Point
from .records import record

_WAYS = {
    (True, False): "layers",
    (False, True): "autograd",
    (True, True): "mixed",
    (False, False): "single",
}


@record(
    "report",
    "value stationarity gap weights status epsilon step_size active_pieces closure_calls "
    "backward_passes step minibatch gradients smoothed_stationarity violation multipliers",
    groups="_groups",
)
@dataclass(frozen=True, eq=False)
class StepInfo:
    """What the last step found and did.

    Attributes:
        value: the objective at the parameters as the step left them. On minibatches with more
            than 300 parameters it is the batch's, where the step began.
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
    """

    value: float
    stationarity: float
    gap: float
    weights: Tensor | list[Tensor] | tuple[Tensor, ...] = field(repr=False)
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

    @property
    def group_losses(self) -> dict[int | str, float]:
        """Each group's loss by label, if the closure returns the result of `group_means`.

        It is the loss where the step began. On minibatches it is a running mean, for every group
        seen.
        """
        groups = self._groups
        return dict(zip(groups.labels.tolist(), groups.losses.tolist())) if groups else {}

    @property
    def group_weights(self) -> dict[int | str, float]:
        """The same groups' weights in the objective."""
        groups = self._groups
        return dict(zip(groups.labels.tolist(), groups.weights.tolist())) if groups else {}


def report(start: Point, outcome: Outcome, step: int) -> StepInfo:
    direction, evaluation = outcome.direction, start.evaluation
    counts, groups, smoothed = start.counts, outcome.groups, outcome.smoothed_stationarity
    # Atoms only bound p(y) from above.
    polyhedral = start.objective.weight_set is not None
    gap = direction.gap if polyhedral else start.gap(direction.weights, direction.gap)
    weights = direction.weights[: len(evaluation.values)]
    count, constrained = evaluation.piece_count, evaluation.layout.constrained
    if groups is None and evaluation.identity.pieces is not None:
        groups = GroupReport(
            evaluation.identity.pieces.names, evaluation.values[:count], weights[:count]
        )
    known = outcome.point if outcome.value is None else start
    return StepInfo(
        value=outcome.point.value if outcome.value is None else outcome.value,
        stationarity=direction.stationarity,
        gap=float(gap),
        weights=evaluation.shaped(weights, start.device),
        status=outcome.status,
        epsilon=direction.epsilon,
        step_size=outcome.step_size,
        active_pieces=int(np.count_nonzero(weights[:count])),
        closure_calls=counts.closure_calls,
        backward_passes=counts.backward_passes,
        step=step,
        minibatch=outcome.minibatch,
        gradients=_WAYS[counts.by_layers, counts.by_autograd],
        smoothed_stationarity=direction.stationarity if smoothed is None else smoothed,
        violation=float(violations(known).max(initial=0.0)) if constrained else 0.0,
        multipliers=evaluation.as_tensor(weights[count:], start.device) if constrained else None,
        _groups=groups,
    )
