"""Many backward passes as one, without the set-up of `torch.vmap`.

On a small graph that set-up takes longer than the pass. The names used here are private, so they
are tried on a known case first.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache

import torch
from torch import Tensor


def batched_gradients(
    output: Tensor, inputs: Sequence[Tensor], weights: Tensor
) -> Sequence[Tensor | None]:
    """Return each input's gradients for the rows of `weights`, stacked, or None if it is unused."""
    plain = output.is_cpu and not torch.overrides.has_torch_function((output, *inputs))
    return (_direct if plain and _direct_works() else _public)(output, inputs, weights)


def _public(output: Tensor, inputs: Sequence[Tensor], weights: Tensor) -> list[Tensor | None]:
    used: list[bool] = []

    def backward(row: Tensor) -> list[Tensor]:
        gradients = torch.autograd.grad(output, inputs, row, retain_graph=True, allow_unused=True)
        used.extend(gradient is not None for gradient in gradients)
        return [gradient for gradient in gradients if gradient is not None]

    stacked = iter(torch.vmap(backward)(weights))
    return [next(stacked) if present else None for present in used]


def _direct(output: Tensor, inputs: Sequence[Tensor], weights: Tensor) -> list[Tensor | None]:
    functorch, count = torch._C._functorch, weights.shape[0]
    level = functorch._vmap_increment_nesting(count, "error")
    try:
        seeds = (functorch._add_batch_dim(weights, 0, level),)
        found = torch.autograd.Variable._execution_engine.run_backward(
            (output,), seeds, True, False, tuple(inputs), True, accumulate_grad=False
        )
        return [g if g is None else functorch._remove_batch_dim(g, level, count, 0) for g in found]
    finally:
        functorch._vmap_decrement_nesting()


@cache
def _direct_works() -> bool:
    with torch.enable_grad():
        x, unused = (torch.tensor([1.0, 2.0], device="cpu", requires_grad=True) for _ in "ab")
        output, weights = x * x, x.new_tensor([[1.0, 0.0], [3.0, 5.0], [0.0, 1.0]])
    try:
        # Twice, since the graph must survive.
        found = [_direct(output, (x, unused), weights) for _ in "ab"][1]
    except (AttributeError, RuntimeError, TypeError):
        return False
    right = found[0] is not None and found[0].tolist() == [[2, 0], [6, 20], [0, 4]]
    return right and found[1] is None and x.grad is None
