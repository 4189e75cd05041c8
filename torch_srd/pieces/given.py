"""A Jacobian that the user knows in closed form."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from .evaluation import Evaluation, to_array, to_tensor
from .layout import Layout
from .parameters import FlatParameters

Jacobian = Tensor | Sequence[Tensor]


@dataclass(frozen=True)
class WithJacobian:
    """Return this from a closure to hand over the Jacobian. The pieces then need no graph.

    Args:
        pieces: what the closure would otherwise return, m numbers in all.
        jacobian: an m × n tensor over the trainable parameters, flattened in the optimizer's
            order; or a list with one tensor of shape `(m, *parameter.shape)` for each of them; or
            a function of no arguments that returns either. A function is called only at the
            points where the Jacobian is needed.
    """

    pieces: Tensor | Sequence[Tensor]
    jacobian: Jacobian | Callable[[], Jacobian]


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
        count, parameters = len(self.values), self._parameters
        if isinstance(jacobian, Tensor):
            blocks, sizes = [jacobian], [parameters.size]
        elif isinstance(jacobian, (list, tuple)) and all(isinstance(b, Tensor) for b in jacobian):
            blocks, sizes = list(jacobian), parameters.sizes
        else:
            raise TypeError(
                f"the Jacobian must be a tensor or a list of them, got {type(jacobian).__name__}."
            )
        leading = ((count,), self.layout.shapes[0])
        if len(blocks) != len(sizes) or not all(
            block.numel() == count * size and any(block.shape[: len(s)] == s for s in leading)
            for block, size in zip(blocks, sizes)
        ):
            raise ValueError(
                f"the Jacobian must have one row for each of the {count} pieces and one column "
                f"for each of the {parameters.size} trainable numbers, got shape "
                f"{' and '.join(str(tuple(block.shape)) for block in blocks)}."
            )
        return torch.cat([b.detach().reshape(count, -1).to(self._x) for b in blocks], dim=1)

    def gradients(self, weights: np.ndarray) -> Tensor:
        return to_tensor(weights, self._matrix) @ self._matrix

    def jacobian(self) -> Tensor:
        return self._matrix

    def derivative(self, direction: Tensor) -> np.ndarray:
        return to_array(self._matrix @ direction)
