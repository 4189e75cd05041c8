"""Ordinary backward passes through the closure's graph: plain, batched and of second order."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .. import torch_internals as internals
from ..tensors import children_first, converted, patternless, to_array, to_tensor
from ..torch_internals import UnsupportedGraph
from .engine import backward, batched_gradients
from .parameters import FlatParameters

STALE = (
    "the closure uses a tensor that was computed from the parameters outside the closure, so it "
    "does not change when they do. Run the model inside the closure."
)
# Entries in the largest intermediate of one batched backward pass. Beyond about this many the
# pass leaves the cache, and a loop is as quick.
_BATCH_ENTRIES = 1 << 20
# Up to this many rows of the identity are kept between steps. Making them costs a small pass.
_MOST_KEPT_ROWS = 256


@dataclass
class Counts:
    """Work done. A batched backward pass counts once for each vector in the batch."""

    closure_calls: int = 0
    backward_passes: int = 0
    #: Which ways to the gradients were taken.
    by_layers: bool = False
    by_autograd: bool = False

    def reset(self) -> None:
        self.closure_calls = self.backward_passes = 0
        self.by_layers = self.by_autograd = False


@dataclass
class GraphTraits:
    """Starts from a survey of the graph; a way that then fails is switched off for good."""

    batch_size: int
    twice_differentiable: bool
    #: The entries of the largest intermediate result.
    breadth: int
    #: Whether the backward pass may talk to other ranks, which must then all make the same passes.
    collective: bool
    retainable: bool = True
    #: Whether vmap may warn that it has to loop over some operator.
    warns: bool = True
    #: Whether two calls have been seen to share no computed tensor.
    fresh: bool = False
    #: Whether the layers can be read, and what their checks found.
    has_layers: bool = True
    plans: dict[int, Any] = field(default_factory=dict)
    #: The colours for each form of graph, or None if its residuals' Jacobian cannot be read.
    residual_plans: dict[object, Any] = field(default_factory=dict)
    #: The last rows of the identity that a Jacobian started from, and what they were made for.
    unit_rows: tuple[object, Tensor] | None = None
    #: The context for a backward pass in this step.
    backward: Callable[[], AbstractContextManager[None]] = nullcontext


def survey(pieces: Tensor, among_ranks: bool) -> GraphTraits:
    largest, compiled, collective, batches = pieces.numel(), False, False, True
    for node, name, _ in children_first(pieces.grad_fn):
        if name == internals.REENTRANT_CHECKPOINT:
            # Parameters inside the checkpoint are not in this graph, and would go untrained.
            raise RuntimeError(
                "the closure uses reentrant checkpointing, which does not work with "
                "torch.autograd.grad. Pass use_reentrant=False to torch.utils.checkpoint."
            )
        compiled = compiled or bool(internals.COMPILED.match(name))
        collective = collective or (among_ranks and internals.may_communicate(node, name))
        batches = batches and name not in internals.WRONG_UNDER_VMAP
        largest = max([largest, *internals.result_sizes(node)])
    plain = not (compiled or collective)
    size = max(_BATCH_ENTRIES // max(largest, 1), 1) if plain and batches else 1
    return GraphTraits(size, plain, largest, collective, has_layers=plain)


class Passes:
    """The graph of one call at `x`, or at whatever the parameters hold if that is None.

    `recompute` builds the graph again, for when it was released or cannot be kept.
    """

    def __init__(
        self,
        pieces: Tensor,
        x: Tensor | None,
        parameters: FlatParameters,
        traits: GraphTraits,
        counts: Counts,
        recompute: Callable[[], Tensor],
    ) -> None:
        self.pieces, self._count, self._recompute = pieces, pieces.shape[0], recompute
        self.x, self.parameters, self.traits, self.counts = x, parameters, traits, counts
        #: Whether the pieces are known to depend on the parameters.
        self.connected = not self._count

    @cached_property
    def pieces(self) -> Tensor:
        return self._recompute()

    def release(self) -> None:
        vars(self).pop("pieces", None)
        vars(self).pop("_transpose", None)

    def restore(self) -> None:
        """The graph saved the parameters by reference."""
        if self.x is not None:
            self.parameters.write(self.x)

    def gradients(self, weights: np.ndarray, only: Sequence[int] | None = None) -> Tensor:
        """Return Jᵀy for each row y. With `only`, the other parameters' entries are zero."""
        return self._rows(len(weights), lambda a, b: to_tensor(weights[a:b], self.pieces), only)

    def jacobian(self, only: Sequence[int] | None = None) -> Tensor:
        if only is None and self.is_tall and (jacobian := self._by_columns()) is not None:
            return jacobian
        return self._rows(self._count, self._unit_rows, only)

    @property
    def is_tall(self) -> bool:
        return self._count > 4 * self.parameters.size + 64

    def tensor_gradients(self, weights: np.ndarray) -> list[Tensor]:
        """The pass frees the graph as it goes."""
        pieces, tensors = self.pieces, self.parameters.tensors
        self.release()
        self.counts.backward_passes += 1
        found: Sequence[Tensor | None] = [None] * len(tensors)
        if pieces.requires_grad:
            seed = to_tensor(weights, pieces)
            with self.traits.backward(), _explaining_spent_graphs():
                if self.parameters.are_sharded:
                    found = _through_grad_attributes(pieces, tensors, seed)
                else:
                    found = torch.autograd.grad(pieces, tensors, seed, allow_unused=True)
        self.connected = self.connected or any(gradient is not None for gradient in found)
        return [_dense(gradient, tensor) for gradient, tensor in zip(found, tensors)]

    def derivative(self, direction: Tensor) -> np.ndarray | None:
        if self._transpose is None:
            return None
        probe, product = self._transpose
        self.restore()
        self.counts.backward_passes += 1
        return to_array(torch.autograd.grad(product, probe, direction, retain_graph=True)[0])

    def second_order(self, weights: np.ndarray) -> SecondOrder | None:
        if self._transpose is None:
            return None
        self.restore()
        self.counts.by_autograd = True
        return SecondOrder(self, weights)

    def gradient_with_graph(self, weights: np.ndarray) -> tuple[Tensor, Tensor]:
        """Return y and Jᵀy, which can be differentiated in y and in the parameters."""
        seed = to_tensor(weights, self.pieces).requires_grad_()
        with torch.enable_grad():
            gradients = backward([self.pieces], self.parameters.tensors, [seed], create_graph=True)
            return seed, self.parameters.rows(gradients, 1)[0]

    def batched(
        self, output: Tensor, inputs: Sequence[Tensor], weights: Tensor
    ) -> Sequence[Tensor | None]:
        """Raises `UnsupportedGraph` if the pass fails under vmap."""
        if not self.traits.warns:
            return batched_gradients(output, inputs, weights)
        # Only where needed: changing the filters makes the user's own warnings repeat.
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            result = batched_gradients(output, inputs, weights)
        self.traits.warns = bool(caught)
        return result

    def _unit_rows(self, start: int, stop: int) -> Tensor:
        like, kept = self.pieces, self.traits.unit_rows
        key = start, stop, self._count, like.dtype, like.device
        if kept is None or kept[0] != key:
            kept = key, _unit_rows(start, stop, like)
            self.traits.unit_rows = kept if self._count <= _MOST_KEPT_ROWS else None
        return kept[1]

    def _rows(
        self, count: int, weights: Callable[[int, int], Tensor], only: Sequence[int] | None
    ) -> Tensor:
        parameters = self.parameters
        self.counts.by_autograd |= count > 1 or only is not None
        self.restore()
        self.counts.backward_passes += count
        if not self.pieces.requires_grad:
            form: Any = {"dtype": parameters.dtype, "device": parameters.device}
            return torch.zeros(count, parameters.size, **form)
        wanted = parameters.tensors if only is None else [parameters.tensors[p] for p in only]
        blocks, start = [], 0
        while start < count:
            size = min(self.traits.batch_size, count - start)
            block = weights(start, start + size)
            found = self._together(wanted, block) if size > 1 else self._single(wanted, block[0])
            if found is None:
                continue
            if only is not None:
                by_place = dict(zip(only, found))
                found = [by_place.get(place) for place in range(len(parameters.tensors))]
            self.connected = self.connected or any(gradient is not None for gradient in found)
            blocks.append(parameters.rows(found, size))
            start += size
        return blocks[0] if len(blocks) == 1 else torch.cat(blocks)

    def _single(self, wanted: Sequence[Tensor], weights: Tensor) -> Sequence[Tensor | None]:
        def differentiate(pieces: Tensor, keep: bool) -> Sequence[Tensor | None]:
            with self.traits.backward(), _explaining_spent_graphs():
                return torch.autograd.grad(pieces, wanted, weights, keep, allow_unused=True)

        if self.traits.retainable:
            try:
                return differentiate(self.pieces, keep=True)
            except RuntimeError as error:
                if not internals.says_graph_cannot_be_kept(error):
                    raise
                self.traits.retainable = False
        return differentiate(self._recompute(), keep=False)

    def _together(
        self, wanted: Sequence[Tensor], weights: Tensor
    ) -> Sequence[Tensor | None] | None:
        """Return None if the passes must be made one by one."""
        try:
            with self.traits.backward():
                return self.batched(self.pieces, wanted, weights)
        except UnsupportedGraph:
            # If the fault is not vmap's, the first of those raises it again.
            self.traits.batch_size = 1
            return None

    @cached_property
    def _transpose(self) -> tuple[Tensor, Tensor] | None:
        """A vector v and Jᵀv with its graph: differentiating that in v multiplies by J."""
        if not (self.traits.twice_differentiable and self.pieces.requires_grad):
            return None
        self.restore()
        self.counts.backward_passes += 2
        self.counts.by_autograd = True
        with suppress(UnsupportedGraph):
            probe, product = self.gradient_with_graph(patternless(self._count))
            direction = to_tensor(patternless(len(product)), product)
            (image,) = backward([product], [probe], [direction])
            if image is not None and self._is_symmetric(probe * image, product * direction):
                self.connected = True
                return probe, product
        self.traits.twice_differentiable = False
        return None

    def _is_symmetric(self, left: Tensor, right: Tensor) -> bool:
        """Compare the terms of v·(J d) and (Jᵀv)·d.

        A custom backward that leaves the graph drops part of J without an error.
        """
        first, second = to_array(left), to_array(right)
        roundoff = max(self.parameters.roundoff, torch.finfo(self.pieces.dtype).eps)
        allowed = 100 * roundoff * (np.abs(first).sum() + np.abs(second).sum())
        return bool(abs(first.sum() - second.sum()) <= allowed)

    def _by_columns(self) -> Tensor | None:
        if self._transpose is None:
            return None
        probe, product = self._transpose
        count, size = len(product), self.traits.batch_size
        self.restore()
        self.counts.backward_passes += count

        def column(direction: Tensor) -> Tensor:
            return torch.autograd.grad(product, probe, direction, retain_graph=True)[0]

        def block(start: int) -> Tensor:
            directions = _unit_rows(start, min(start + size, count), product)
            if len(directions) > 1:
                with suppress(UnsupportedGraph):
                    if (columns := self.batched(product, [probe], directions)[0]) is not None:
                        return columns
            return torch.stack([column(direction) for direction in directions])

        return converted(torch.cat([block(start) for start in range(0, count, size)]), product).T


class SecondOrder:
    """Products with J and with the Hessian of y·c, by differentiating the backward pass.

    It is used while its point is in the parameters. Directions and results are rows. Making it and
    using it raise `UnsupportedGraph` if some operator has no second derivative.
    """

    def __init__(self, passes: Passes, weights: np.ndarray) -> None:
        self._passes, self._batch_size = passes, passes.traits.batch_size
        #: Further rows of J, for bounds: the place and the sign of each one's only entry.
        self.faces = np.zeros(0, int), np.zeros(0)
        self._weights, self._gradient = passes.gradient_with_graph(weights)

    def jacobian_times(self, directions: np.ndarray) -> np.ndarray:
        places, signs = self.faces
        pieces = self._products([self._weights], directions)
        return np.hstack([pieces, directions[:, places] * signs])

    def hessian_times(self, directions: np.ndarray) -> np.ndarray:
        return self._products(self._passes.parameters.tensors, directions)

    def _products(self, inputs: Sequence[Tensor], directions: np.ndarray) -> np.ndarray:
        blocks = []
        for block in to_tensor(directions, self._gradient).split(self._batch_size):
            self._passes.counts.backward_passes += len(block)
            if len(block) > 1:
                found = self._passes.batched(self._gradient, inputs, block)
            else:
                found = backward([self._gradient], inputs, [block[0]])
            parts = (
                np.zeros((len(block), like.numel()))
                if part is None
                else to_array(part.reshape(len(block), -1))
                for part, like in zip(found, inputs)
            )
            blocks.append(np.hstack(list(parts)))
        return blocks[0] if len(blocks) == 1 else np.vstack(blocks)


@contextmanager
def _explaining_spent_graphs() -> Iterator[None]:
    """The closure's own graph is new, so a part that `backward` has freed was made outside it."""
    try:
        yield
    except RuntimeError as error:
        if not internals.says_graph_was_freed(error):
            raise
        raise ValueError(STALE) from error


def _through_grad_attributes(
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


def _unit_rows(start: int, stop: int, like: Tensor) -> Tensor:
    return to_tensor(np.eye(stop - start, like.shape[0], start), like)
