"""Takes a gradient into the state, in place, and moves the fast iterate."""

from __future__ import annotations

import math
from dataclasses import replace

from torch import Tensor

from .adam import Update, descend
from .averaging import Average
from .gradient import Gradient
from .state import MinibatchState, TensorState
from .step_size import StepSize
from .variables import Variable
from .weights import BatchWeights

_FORGETTING = 0.99  # The highest recent loss fades by this factor a step.
_NEWEST_AGREEMENT = 0.01  # A single product of two gradients is nearly all noise.


def update(
    state: MinibatchState,
    variables: list[Variable],
    tensors: list[TensorState],
    averages: list[Average],
    gradient: Gradient,
    batch: BatchWeights,
    beta: float,
) -> tuple[MinibatchState, Tensor]:
    """Return the state with these tensors in it, and this step's products."""
    lr, level = max(variable.lr for variable in variables), batch.level + gradient.decay
    rows = [
        _products(t, v, gradient, square)
        for t, v, square in zip(tensors, variables, gradient.squared_norms)
    ]
    step_size = state.step_size or StepSize.at(gradient.typical_parameter)
    step_size = step_size.adapted(
        [t.gain for t in tensors],
        [row[1:] for row in rows],
        level,
        lr,
        averages[0].response,
        gradient.typical_parameter,
    )
    updates = []
    for variable, tensor, entries, square in zip(
        variables, tensors, gradient.tensors, gradient.squared_norms
    ):
        length = averages[0].lean * step_size.length(
            tensor.gain, tensor.preconditioner.steps, variable.lr
        )
        updates.append(
            Update(variable, tensor.momentum, tensor.preconditioner, entries, square, length)
        )
    products = descend(updates, beta)
    newest = max(_NEWEST_AGREEMENT, 1 / batch.state.steps)
    by_index = {tensor.index: tensor for tensor in (*state.tensors, *tensors)}
    state = replace(
        state,
        tensors=tuple(by_index.values()),
        step_size=step_size,
        weights=batch.state,
        agreement=state.agreement + newest * (sum(row[0] for row in rows) - state.agreement),
        highest=max(level, _FORGETTING * state.highest),
        peak_lr=max(state.peak_lr, lr),
    )
    return state, products


def _products(
    tensor: TensorState, variable: Variable, gradient: Gradient, squared_norm: float
) -> list[float]:
    """Return the last step's g·m, gᵀHm, gᵀHg and mᵀHm."""
    if (row := gradient.products.get(tensor.index)) is None:
        # Adam's first gᵀHg is ‖g‖₁, which is at most this.
        return [0.0, 0.0, math.sqrt(squared_norm * variable.parameter.numel()), 0.0]
    # They were taken with √v before its bias correction.
    correction = math.sqrt(tensor.preconditioner.mass)
    return [row[0], correction * row[1], correction * row[2], correction * row[3]]
