"""Many backward passes as one."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from .. import torch_internals as internals


def batched_gradients(
    output: Tensor, inputs: Sequence[Tensor], weights: Tensor
) -> Sequence[Tensor | None]:
    """Return each input's gradients for the rows of `weights`, stacked, or None if it is unused."""
    plain = output.is_cpu and not torch.overrides.has_torch_function((output, *inputs))
    if plain and internals.direct_batching_works():
        return internals.direct_batched_gradients(output, inputs, weights)
    return _public(output, inputs, weights)


def _public(output: Tensor, inputs: Sequence[Tensor], weights: Tensor) -> list[Tensor | None]:
    used: list[bool] = []

    def backward(row: Tensor) -> list[Tensor]:
        try:
            gradients = torch.autograd.grad(output, inputs, row, True, allow_unused=True)
        except Exception as error:  # A user's own backward function can fail in any way.
            raise internals.UnsupportedGraph("the backward pass fails under vmap.") from error
        used.extend(gradient is not None for gradient in gradients)
        return [gradient for gradient in gradients if gradient is not None]

    stacked = iter(torch.vmap(backward)(weights))
    return [next(stacked) if present else None for present in used]
