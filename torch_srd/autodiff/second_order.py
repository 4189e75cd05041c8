"""Products with J and with the Hessian of y·c, by differentiating the backward pass."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from .. import torch_internals as internals
from ..tensors import to_array, to_tensor
from .parameters import FlatParameters

#: The gradients of an output in some inputs, for each row of weights.
Batched = Callable[[Tensor, Sequence[Tensor], Tensor], Sequence[Tensor | None]]


class SecondOrder:
    """It is used while its point is in the parameters. Directions and results are rows.

    Making it and using it raise `UnsupportedGraph` if some operator has no second derivative.
    """

    def __init__(
        self,
        pieces: Tensor,
        weights: np.ndarray,
        parameters: FlatParameters,
        batched: Batched,
        batch_size: int,
    ) -> None:
        self._parameters, self._batched, self._batch_size = parameters, batched, batch_size
        #: Further rows of J, for bounds: the place and the sign of each one's only entry.
        self.faces = np.zeros(0, int), np.zeros(0)
        self._weights = to_tensor(weights, pieces).clone().requires_grad_()
        with torch.enable_grad():
            try:
                gradients = torch.autograd.grad(
                    pieces, parameters.tensors, self._weights, create_graph=True, allow_unused=True
                )
            except RuntimeError as error:
                raise internals.UnsupportedGraph("the backward pass has no graph.") from error
            self._gradient = parameters.rows(gradients, 1)[0]

    def jacobian_times(self, directions: np.ndarray) -> np.ndarray:
        places, signs = self.faces
        pieces = self._products([self._weights], directions)
        return np.hstack([pieces, directions[:, places] * signs])

    def hessian_times(self, directions: np.ndarray) -> np.ndarray:
        return self._products(self._parameters.tensors, directions)

    def _products(self, inputs: Sequence[Tensor], directions: np.ndarray) -> np.ndarray:
        blocks = []
        for block in to_tensor(directions, self._gradient).split(self._batch_size):
            found = self._batched(self._gradient, inputs, block)
            parts = (
                np.zeros((len(block), like.numel()))
                if part is None
                else to_array(part.reshape(len(block), -1))
                for part, like in zip(found, inputs)
            )
            blocks.append(np.hstack(list(parts)))
        return blocks[0] if len(blocks) == 1 else np.vstack(blocks)
