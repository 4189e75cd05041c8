"""Jacobian products through the closure's autograd graph."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .evaluation import Counts, Evaluation, to_array, to_tensor
from .graph import GraphTraits
from .layout import Layout
from .parameters import FlatParameters

# Setting up vmap costs about as much as two small backward passes.
_SMALLEST_BATCH = 3


class AutogradEvaluation(Evaluation):
    """Pieces with their graph. `recompute` builds the graph again, for when it cannot be kept."""

    #: The attributes that keep the graph alive.
    _GRAPH: tuple[str, ...] = ("_pieces", "_transpose")

    def __init__(
        self,
        pieces: Tensor,
        layout: Layout,
        x: Tensor,
        parameters: FlatParameters,
        traits: GraphTraits,
        counts: Counts,
        recompute: Callable[[], Tensor],
    ) -> None:
        super().__init__(to_array(pieces).copy(), layout, pieces.dtype)
        self._pieces, self._x, self._parameters = pieces, x, parameters
        self._traits, self._counts, self._recompute = traits, counts, recompute
        self.connected = not len(pieces)
        self.breadth, self.collective = traits.breadth, traits.collective

    def gradients(self, weights: np.ndarray) -> Tensor:
        return self._rows(len(weights), lambda a, b: to_tensor(weights[a:b], self._pieces))

    def jacobian(self) -> Tensor:
        count = len(self.values)
        if self._is_tall and (jacobian := self._by_columns()) is not None:
            return jacobian
        return self._rows(count, lambda a, b: unit_rows(a, b, self._pieces))

    def release(self) -> None:
        for name in self._GRAPH:
            vars(self).pop(name, None)

    @cached_property
    def _pieces(self) -> Tensor:
        return self._recompute()

    def derivative(self, direction: Tensor) -> np.ndarray | None:
        if self._transpose is None:
            return None
        probe, product = self._transpose
        self._parameters.write(self._x)
        self._counts.backward_passes += 1
        return to_array(torch.autograd.grad(product, probe, direction, retain_graph=True)[0])

    @property
    def _is_tall(self) -> bool:
        return len(self.values) > 4 * self._parameters.size + 64

    def _rows(
        self, count: int, weights: Callable[[int, int], Tensor], only: Sequence[int] | None = None
    ) -> Tensor:
        """Differentiate in all the parameters, or leave zeros outside those at `only`."""
        self._only = only
        self._counts.by_autograd |= count > 1 or only is not None
        # The graph saved the parameters by reference.
        self._parameters.write(self._x)
        self._counts.backward_passes += count
        if not self._pieces.requires_grad:
            return self._x.new_zeros(count, len(self._x))
        blocks, start = [], 0
        while start < count:
            size = min(self._traits.batch_size, count - start)
            size = size if size >= _SMALLEST_BATCH else 1
            block = weights(start, start + size)
            gradients = self._batched(block) if size > 1 else self._single(block[0])
            if gradients is not None:
                self.connected = self.connected or any(g is not None for g in gradients)
                blocks.append(self._parameters.rows(gradients, size))
                start += size
        return blocks[0] if len(blocks) == 1 else torch.cat(blocks)

    def _backward(self, pieces: Tensor, weights: Tensor, keep: bool) -> Sequence[Tensor | None]:
        tensors = self._parameters.tensors
        wanted = tensors if self._only is None else [tensors[place] for place in self._only]
        with self._traits.backward():
            found = torch.autograd.grad(pieces, wanted, weights, keep, allow_unused=True)
        if self._only is None:
            return found
        by_place = dict(zip(self._only, found))
        return [by_place.get(place) for place in range(len(tensors))]

    def _single(self, weights: Tensor) -> Sequence[Tensor | None]:
        if self._traits.retainable:
            try:
                return self._backward(self._pieces, weights, keep=True)
            except RuntimeError as error:
                if "donated buffers" not in str(error):
                    raise
                self._traits.retainable = False
        return self._backward(self._recompute(), weights, keep=False)

    def _batched(self, weights: Tensor) -> Sequence[Tensor | None] | None:
        used: list[bool] = []

        def backward(row: Tensor) -> list[Tensor]:
            gradients = self._backward(self._pieces, row, keep=True)
            used.extend(gradient is not None for gradient in gradients)
            return [gradient for gradient in gradients if gradient is not None]

        try:
            stacked = iter(self._vmap(backward, weights))
        except Exception:
            # A custom backward can fail under vmap in any way. If the fault is a real one, the
            # loop raises it again.
            self._traits.batch_size = 1
            return None
        return [next(stacked) if present else None for present in used]

    def _vmap(self, function: Callable[[Tensor], Any], rows: Tensor) -> Any:
        if not self._traits.warns:
            return torch.vmap(function)(rows)
        # Only where needed: changing the filters makes the user's own warnings repeat.
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            result = torch.vmap(function)(rows)
        self._traits.warns = bool(caught)
        return result

    @cached_property
    def _transpose(self) -> tuple[Tensor, Tensor] | None:
        """A vector v and Jᵀv with its graph: differentiating that in v multiplies by J."""
        if not (self._traits.twice_differentiable and self._pieces.requires_grad):
            return None
        self._parameters.write(self._x)
        self._counts.backward_passes += 2
        self._counts.by_autograd = True
        probe = _irregular(self._pieces).requires_grad_()
        direction = _irregular(self._x)
        try:
            with torch.enable_grad():
                gradients = torch.autograd.grad(
                    self._pieces,
                    self._parameters.tensors,
                    probe,
                    create_graph=True,
                    allow_unused=True,
                )
                product = self._parameters.rows(gradients, 1)[0]
            (image,) = torch.autograd.grad(product, probe, direction, retain_graph=True)
            # A custom backward that leaves the graph drops part of J without an error, so check
            # v·(J d) = (Jᵀv)·d.
            left, right = to_array(probe * image), to_array(product * direction)
            roundoff = max(self._parameters.roundoff, torch.finfo(self.dtype).eps)
            allowed = 100 * roundoff * (np.abs(left).sum() + np.abs(right).sum())
            if abs(left.sum() - right.sum()) <= allowed:
                self.connected = True
                return probe, product
        except RuntimeError:
            pass
        self._traits.twice_differentiable = False
        return None

    def _by_columns(self) -> Tensor | None:
        if self._transpose is None:
            return None
        probe, product = self._transpose
        count, size = len(product), self._traits.batch_size
        self._parameters.write(self._x)
        self._counts.backward_passes += count

        def column(direction: Tensor) -> Tensor:
            return torch.autograd.grad(product, probe, direction, retain_graph=True)[0]

        def block(start: int) -> Tensor:
            directions = unit_rows(start, min(start + size, count), product)
            if len(directions) >= _SMALLEST_BATCH:
                try:
                    return self._vmap(column, directions)
                except RuntimeError:
                    pass
            return torch.stack([column(direction) for direction in directions])

        return torch.cat([block(start) for start in range(0, count, size)]).to(product).T


def unit_rows(start: int, stop: int, like: Tensor) -> Tensor:
    return to_tensor(np.eye(stop - start, len(like), start), like)


def _irregular(like: Tensor) -> Tensor:
    """A fixed vector with no pattern, which draws on no random generator."""
    return to_tensor(1.5 + np.sin(np.arange(len(like)) ** 1.5), like)
