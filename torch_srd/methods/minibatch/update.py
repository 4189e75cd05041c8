"""Takes a gradient into the state, in place, and moves the fast iterate."""

from __future__ import annotations

import math
from dataclasses import replace

from torch import Tensor

from ...foreach import foreach
from .adam import Adam
from .averaging import Average
from .gradient import Gradient
from .state import MinibatchState, TensorState
from .step_size import StepSize, measure_entries, warm_up
from .variables import Variable
from .weights import BatchWeights

_FORGETTING = 0.99  # The highest recent loss fades by this factor a step.
_NEWEST_AGREEMENT = 0.01  # A single product of two gradients is nearly all noise.


def update(
    state: MinibatchState,
    variables: list[Variable],
    tensors: list[TensorState],
    average: Average,
    gradient: Gradient,
    batch: BatchWeights,
    adam: Adam,
    beta: float,
) -> tuple[MinibatchState, Tensor]:
    """Return the state with these tensors in it, and this step's products."""
    level, squares = batch.level + gradient.decay, gradient.squared_norms
    scales, (agreement, product) = [tensor.scale for tensor in tensors], gradient.products
    if gradient.squared_sizes:
        measure_entries(scales, variables, gradient.squared_sizes)
    for scale, square, variable in zip(scales, squares, variables):
        scale.observe(square, variable.parameter.numel())
    states = [tensor.preconditioner for tensor in tensors]
    # It was taken with √v before its bias correction.
    product *= math.sqrt(max(each.mass for each in states))
    step_size, epsilons = (state.step_size or StepSize()).next(
        scales, variables, states, level, product, average.response
    )
    lengths = []
    for epsilon, variable, tensor in zip(epsilons, variables, tensors):
        length = variable.lr * epsilon * warm_up(tensor.preconditioner.steps)
        tensor.scale.diffusion += length**2
        lengths.append(average.lean * length)
    if any(variable.decoupled_decay for variable in variables):
        kept = [max(1 - length * v.decoupled_decay, 0.0) for length, v in zip(lengths, variables)]
        foreach("mul_", [variable.entries for variable in variables], kept)
    moments = [(tensor.momentum, tensor.preconditioner) for tensor in tensors]
    products = adam.descend(variables, moments, gradient.tensors, squares, lengths, beta)
    newest = max(_NEWEST_AGREEMENT, 1 / batch.state.steps)
    by_index = {tensor.index: tensor for tensor in (*state.tensors, *tensors)}
    state = replace(
        state,
        tensors=tuple(by_index.values()),
        step_size=step_size,
        weights=batch.state,
        agreement=state.agreement + newest * (agreement - state.agreement),
        highest=max(level, _FORGETTING * state.highest),
        peak_lr=max(state.peak_lr, *(variable.lr for variable in variables)),
    )
    return state, products
