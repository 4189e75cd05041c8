"""The pieces of one minibatch, whose graph serves one backward pass."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from ..pieces.identity import Identity
from ..pieces.layout import Layout
from ..tensors import to_array, to_tensor
from .counts import Counts
from .evaluation import Evaluation, explaining_spent_graphs
from .graph import GraphTraits
from .parameters import FlatParameters


class SingleUseEvaluation(Evaluation):
    """The pass frees the graph as it goes. `recompute` builds it again for any further pass."""

    def __init__(
        self,
        pieces: Tensor,
        layout: Layout,
        identity: Identity,
        parameters: FlatParameters,
        traits: GraphTraits,
        counts: Counts,
        recompute: Callable[[], Tensor],
    ) -> None:
        super().__init__(to_array(pieces).copy(), layout, pieces.dtype, identity)
        self._pieces: Tensor | None = pieces
        self._parameters, self._traits = parameters, traits
        self._counts, self._recompute = counts, recompute
        self.connected = not len(self.values)

    def release(self) -> None:
        self._pieces = None

    def tensor_gradients(self, weights: np.ndarray) -> list[Tensor]:
        pieces = self._recompute() if self._pieces is None else self._pieces
        tensors, self._pieces = self._parameters.tensors, None
        self._counts.backward_passes += 1
        found: Sequence[Tensor | None] = [None] * len(tensors)
        if pieces.requires_grad:
            differentiate = _by_backward if self._parameters.are_sharded else _by_grad
            with self._traits.backward(), explaining_spent_graphs():
                found = differentiate(pieces, tensors, to_tensor(weights, pieces))
        self.connected = self.connected or any(gradient is not None for gradient in found)
        return [_dense(gradient, tensor) for gradient, tensor in zip(found, tensors)]


def _by_grad(pieces: Tensor, tensors: Sequence[Tensor], weights: Tensor) -> Sequence[Tensor | None]:
    return torch.autograd.grad(pieces, tensors, weights, allow_unused=True)


def _by_backward(
    pieces: Tensor, tensors: Sequence[Tensor], weights: Tensor
) -> Sequence[Tensor | None]:
    """FSDP2 keeps its shards out of the graph, and delivers their gradients only to `.grad`."""
    users = [tensor.grad for tensor in tensors]
    try:
        for tensor in tensors:
            tensor.grad = None
        pieces.backward(weights)
        return [tensor.grad for tensor in tensors]
    finally:
        for tensor, grad in zip(tensors, users):
            tensor.grad = grad


def _dense(gradient: Tensor | None, tensor: Tensor) -> Tensor:
    if gradient is None:
        return torch.zeros_like(tensor)
    return gradient.to_dense() if gradient.is_sparse else gradient
