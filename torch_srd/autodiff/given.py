"""A Jacobian that the user knows in closed form."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ..pieces.layout import Layout
from ..pieces.wrappers import Jacobian
from ..tensors import converted, to_array, to_tensor
from .evaluation import Evaluation
from .parameters import FlatParameters


class GivenEvaluation(Evaluation):
    has_jacobian = True

    def __init__(
        self,
        pieces: Tensor,
        layout: Layout,
        x: Tensor,
        parameters: FlatParameters,
        source: Jacobian | Callable[[], Jacobian],
    ) -> None:
        super().__init__(to_array(pieces).copy(), layout, pieces.dtype)
        self._x, self._parameters = x, parameters
        # A tensor is copied at once: it may be a view of a parameter, or a reused buffer.
        self._source = source if callable(source) else self._flatten(source)

    @cached_property
    def _matrix(self) -> Tensor:
        if not callable(self._source):
            return self._source
        self._parameters.write(self._x)
        with torch.enable_grad():
            return self._flatten(self._source())

    def _flatten(self, jacobian: Jacobian) -> Tensor:
        parameters = self._parameters
        if isinstance(jacobian, Tensor):
            blocks, sizes = [jacobian], [parameters.size]
        elif isinstance(jacobian, (list, tuple)) and all(isinstance(b, Tensor) for b in jacobian):
            blocks, sizes = list(jacobian), parameters.sizes
        else:
            raise TypeError(
                f"the Jacobian must be a tensor or a list of them, got {type(jacobian).__name__}."
            )
        kept, removal = self.layout.kept, self.layout.removal
        count = len(self.values) if kept is None else len(kept)
        leading = ((count,), (removal or self.layout).shapes[0])
        if len(blocks) != len(sizes) or not all(
            block.numel() == count * size and any(block.shape[: len(s)] == s for s in leading)
            for block, size in zip(blocks, sizes)
        ):
            raise ValueError(
                f"the Jacobian must have one row for each of the {count} pieces and one column "
                f"for each of the {parameters.size} trainable numbers, got shape "
                f"{' and '.join(str(tuple(block.shape)) for block in blocks)}."
            )
        matrix = torch.cat(
            [converted(b.detach().reshape(count, -1), self._x) for b in blocks], dim=1
        )
        return matrix if kept is None else matrix[torch.from_numpy(kept).to(matrix.device)]

    def gradients(self, weights: np.ndarray) -> Tensor:
        return to_tensor(weights, self._matrix) @ self._matrix

    def tensor_gradients(self, weights: np.ndarray) -> list[Tensor]:
        parts = self.gradients(weights[None])[0].split_with_sizes(self._parameters.sizes)
        return [
            converted(part.view(t.shape), t) for part, t in zip(parts, self._parameters.tensors)
        ]

    def jacobian(self) -> Tensor:
        return self._matrix

    def derivative(self, direction: Tensor) -> np.ndarray:
        return to_array(self._matrix @ direction)
