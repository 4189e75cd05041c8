"""Jacobian products through the closure's autograd graph."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from .. import torch_internals as internals
from ..pieces.identity import Identity
from ..pieces.layout import Layout
from ..tensors import patternless, to_array, to_tensor
from .batched import batched_gradients
from .counts import Counts
from .evaluation import Evaluation, explaining_spent_graphs
from .graph import GraphTraits
from .parameters import FlatParameters
from .second_order import SecondOrder

# Up to this many rows of the identity are kept between steps. Making them costs a small pass.
_MOST_KEPT_ROWS = 256


class AutogradEvaluation(Evaluation):
    """Pieces with their graph. `recompute` builds the graph again, for when it cannot be kept."""

    #: The attributes that keep the graph alive.
    _GRAPH: tuple[str, ...] = ("_pieces", "_transpose")

    def __init__(
        self,
        pieces: Tensor,
        layout: Layout,
        identity: Identity,
        x: Tensor,
        parameters: FlatParameters,
        traits: GraphTraits,
        counts: Counts,
        recompute: Callable[[], Tensor],
    ) -> None:
        super().__init__(to_array(pieces).copy(), layout, pieces.dtype, identity)
        self._pieces, self._x, self._parameters = pieces, x, parameters
        self._traits, self._counts, self._recompute = traits, counts, recompute
        self.connected = not len(self.values)
        self.breadth, self.collective = traits.breadth, traits.collective

    def gradients(self, weights: np.ndarray) -> Tensor:
        return self._rows(len(weights), lambda a, b: to_tensor(weights[a:b], self._pieces))

    def jacobian(self) -> Tensor:
        count = len(self.values)
        if self._is_tall and (jacobian := self._by_columns()) is not None:
            return jacobian
        return self._rows(count, self._unit_rows)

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
    def allows_second_order(self) -> bool:  # type: ignore[override]
        return self._traits.twice_differentiable and self._traits.batch_size > 1

    def second_order(self, weights: np.ndarray) -> SecondOrder | None:
        if not self.allows_second_order or self._transpose is None:
            return None

        def batched(
            output: Tensor, inputs: Sequence[Tensor], rows: Tensor
        ) -> Sequence[Tensor | None]:
            self._counts.backward_passes += len(rows)
            return self._vmap(output, inputs, rows)

        self._parameters.write(self._x)
        self._counts.by_autograd = True
        return SecondOrder(
            self._pieces, weights, self._parameters, batched, self._traits.batch_size
        )

    def _unit_rows(self, start: int, stop: int) -> Tensor:
        like, kept = self._pieces, self._traits.unit_rows
        key = start, stop, len(self.values), like.dtype, like.device
        if kept is None or kept[0] != key:
            kept = key, unit_rows(start, stop, like)
            self._traits.unit_rows = kept if len(self.values) <= _MOST_KEPT_ROWS else None
        return kept[1]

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
            block = weights(start, start + size)
            gradients = self._batched(block) if size > 1 else self._single(block[0])
            if gradients is not None:
                self.connected = self.connected or any(g is not None for g in gradients)
                blocks.append(self._parameters.rows(self._in_order(gradients), size))
                start += size
        return blocks[0] if len(blocks) == 1 else torch.cat(blocks)

    @property
    def _wanted(self) -> Sequence[Tensor]:
        tensors = self._parameters.tensors
        return tensors if self._only is None else [tensors[place] for place in self._only]

    def _in_order(self, found: Sequence[Tensor | None]) -> Sequence[Tensor | None]:
        if self._only is None:
            return found
        by_place = dict(zip(self._only, found))
        return [by_place.get(place) for place in range(len(self._parameters.tensors))]

    def _backward(self, pieces: Tensor, weights: Tensor, keep: bool) -> Sequence[Tensor | None]:
        with self._traits.backward(), explaining_spent_graphs():
            return torch.autograd.grad(pieces, self._wanted, weights, keep, allow_unused=True)

    def _single(self, weights: Tensor) -> Sequence[Tensor | None]:
        if self._traits.retainable:
            try:
                return self._backward(self._pieces, weights, keep=True)
            except RuntimeError as error:
                if not internals.says_graph_cannot_be_kept(error):
                    raise
                self._traits.retainable = False
        return self._backward(self._recompute(), weights, keep=False)

    def _batched(self, weights: Tensor) -> Sequence[Tensor | None] | None:
        try:
            with self._traits.backward():
                return self._vmap(self._pieces, self._wanted, weights)
        except internals.UnsupportedGraph:
            # If the fault is not vmap's, the loop raises it again.
            self._traits.batch_size = 1
            return None

    def _vmap(
        self, output: Tensor, inputs: Sequence[Tensor], weights: Tensor
    ) -> Sequence[Tensor | None]:
        if not self._traits.warns:
            return batched_gradients(output, inputs, weights)
        # Only where needed: changing the filters makes the user's own warnings repeat.
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            result = batched_gradients(output, inputs, weights)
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
            if len(directions) > 1:
                with suppress(internals.UnsupportedGraph):
                    if (columns := self._vmap(product, [probe], directions)[0]) is not None:
                        return columns
            return torch.stack([column(direction) for direction in directions])

        return torch.cat([block(start) for start in range(0, count, size)]).to(product).T


def unit_rows(start: int, stop: int, like: Tensor) -> Tensor:
    return to_tensor(np.eye(stop - start, like.shape[0], start), like)


def _irregular(like: Tensor) -> Tensor:
    return to_tensor(patternless(len(like)), like)
