"""The calls of PyTorch's engine that a graph may refuse, which then raise `UnsupportedGraph`.

Only the engine's own call is guarded, and its arguments are checked before. So a mistake of ours is
never taken for a refusal.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.autograd.graph import GradientEdge

from .. import torch_internals as internals
from ..torch_internals import UnsupportedGraph

#: Where a pass starts or ends.
Place = Tensor | GradientEdge


def backward(
    outputs: Sequence[Place],
    inputs: Sequence[Place],
    seeds: Sequence[Tensor],
    create_graph: bool = False,
) -> Sequence[Tensor | None]:
    """Return each input's gradient, or None if it is unused. The graph is kept."""
    assert inputs and [_shape(output) for output in outputs] == [seed.shape for seed in seeds]
    grad: Any = torch.autograd.grad  # Its annotations allow no mix of tensors and edges.
    try:
        return grad(outputs, inputs, seeds, True, create_graph, allow_unused=True)
    except Exception as error:  # A user's own backward function can fail in any way.
        raise UnsupportedGraph("the backward pass fails.") from error


def batched_gradients(
    output: Place, inputs: Sequence[Tensor], weights: Tensor
) -> Sequence[Tensor | None]:
    """Return each input's gradients for the rows of `weights`, stacked, or None if it is unused."""
    if isinstance(output, Tensor):
        assert inputs and output.shape == weights.shape[1:]
        plain = output.is_cpu and not torch.overrides.has_torch_function((output, *inputs))
        if plain and internals.direct_batching_works():
            return internals.direct_batched_gradients(output, inputs, weights)
    return _by_vmap(output, inputs, weights)


def _by_vmap(output: Place, inputs: Sequence[Tensor], weights: Tensor) -> list[Tensor | None]:
    used: list[bool] = []

    def one_row(row: Tensor) -> list[Tensor]:
        gradients = backward([output], inputs, [row])
        used.extend(gradient is not None for gradient in gradients)
        return [gradient for gradient in gradients if gradient is not None]

    stacked = iter(torch.vmap(one_row)(weights))
    return [next(stacked) if present else None for present in used]


def _shape(place: Place) -> tuple[int, ...]:
    return tuple((place if isinstance(place, Tensor) else internals.form_of(*place[:2])).shape)
