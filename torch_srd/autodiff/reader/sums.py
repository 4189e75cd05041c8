"""The kernel for few rows: each is Bᵀ diag(y) A, over just the samples that it holds."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ...tensors import patternless, to_tensor
from ..engine import backward
from ..parameters import FlatParameters
from .graph import Operand, Use
from .owners import NOBODY
from .rules import MatrixProduct

# Gathering rows pays if it leaves out at least this fraction of them.
_SPARSE = 0.4
# Rows are gathered in blocks of about this many numbers, which stay in the cache.
_BLOCK = 1 << 19


@dataclass(frozen=True)
class Rows:
    """A use with its output gradient B for weights of 1, and the piece that each row belongs to."""

    use: Use
    outputs: Tensor
    owners: np.ndarray

    def take(self, index: np.ndarray | slice) -> tuple[Tensor, Tensor]:
        """Return those rows of A and B, in a dtype that can hold their sums."""
        rule, outputs = self.use.rule, self.outputs
        dtype = torch.promote_types(outputs.dtype, torch.float32)
        place = index if isinstance(index, slice) else torch.from_numpy(index).to(outputs.device)
        b = _take(outputs, place).to(dtype)
        if self.use.weight is None:
            return b, b
        a = _take(rule.inputs, place)
        return a.to(dtype) if a.is_floating_point() else a, b

    def blocks(self, index: np.ndarray) -> Iterator[np.ndarray]:
        width = self.outputs[0].numel() + (
            self.use.rule.inputs[0].numel() if self.use.weight else 0
        )
        size = max(_BLOCK // width, 1)
        return (index[start : start + size] for start in range(0, len(index), size))


class Sums:
    """Adds the layers' gradients into the rows of one matrix over all the parameters."""

    def __init__(self, parameters: FlatParameters, count: int) -> None:
        self._parameters = parameters
        self.matrix = torch.zeros(
            count, parameters.size, dtype=parameters.dtype, device=parameters.device
        )
        self._columns = self.matrix.split_with_sizes(parameters.sizes, dim=1)
        self._pending: dict[tuple[int, Operand], Tensor] = {}

    def add(self, row: int, use: Use, a: Tensor, b: Tensor) -> None:
        if use.weight is not None:
            self._add(row, use.weight, use.rule.weight_gradient(a, b))
        if use.bias is not None:
            self._add(row, use.bias, use.rule.bias_gradient(b))

    def add_each(self, use: Use, a: Tensor, b: Tensor) -> bool:
        """Add to every row at once, from as many rows of A and B for each, if the layer allows."""
        operands = [operand for operand in (use.weight, use.bias) if operand]
        if any(o.index is None for o in operands) or (pair := use.rule.matrices(a, b)) is None:
            return False
        a, b = (t.reshape(len(self.matrix), -1, t.shape[-1]) for t in pair)
        for operand in operands:
            assert operand.index is not None
            inputs_first = use.stores_inputs_first
            product = (
                b.sum(dim=1) if operand is use.bias else a.mT @ b if inputs_first else b.mT @ a
            )
            self._columns[operand.index].add_(product.flatten(1))
        return True

    def add_squares(self, use: Use, a: Tensor, b: Tensor) -> None:
        """Add the rows' squared gradients. An operand made from parameters gives its mean."""
        a, b = a.square() if a.is_floating_point() else a, b.square()
        for operand in (use.weight, use.bias):
            if operand is None:
                continue
            rule = use.rule
            squares = rule.bias_gradient(b) if operand is use.bias else rule.weight_gradient(a, b)
            if operand.index is not None:
                self._add(0, operand, squares)
                continue
            for place in operand.parameters:
                self._columns[place].add_(squares.mean())

    def replace(self, places: Sequence[int], rows: Tensor) -> None:
        """Take these parameters' columns from `rows`."""
        columns = rows.split_with_sizes(self._parameters.sizes, dim=1)
        for place in places:
            self._columns[place].copy_(columns[place])

    def finish_row(self) -> None:
        """Carry the gradients of operands that are not plain parameters back to those."""
        for (row, operand), gradient in self._pending.items():
            places = sorted(operand.parameters)
            tensors = [self._parameters.tensors[place] for place in places]
            found = backward([operand.edge], tensors, [operand.as_seeds(gradient)])
            for place, part in zip(places, found):
                if part is not None:
                    self._columns[place][row].add_(part.to_dense().reshape(-1))
        self._pending.clear()

    def _add(self, row: int, operand: Operand, gradient: Tensor) -> None:
        if operand.index is None:
            key = row, operand
            self._pending[key] = self._pending[key] + gradient if key in self._pending else gradient
        else:
            gradient = gradient.T if operand.transposed else gradient
            self._columns[operand.index][row].view(gradient.shape).add_(gradient)


def add_weighted(sums: Sums, row: int, layers: Sequence[Rows], weights: np.ndarray) -> None:
    """Add Jᵀy, touching only the rows that have weight."""
    padded = np.append(weights, 0.0)
    for layer in layers:
        row_weights = padded[layer.owners]
        live = np.flatnonzero(row_weights)
        parts = (
            layer.blocks(live) if len(live) < (1 - _SPARSE) * len(row_weights) else [slice(None)]
        )
        for index in parts:
            a, b = layer.take(index)
            sums.add(row, layer.use, a, _scaled(b, row_weights[index]))
    sums.finish_row()


def add_pools(
    sums: Sums, layers: Sequence[Rows], pools: np.ndarray, scales: np.ndarray | None = None
) -> None:
    """Add the gradient of each piece, times its scale, to the row that `pools` gives it, if any."""
    count = len(sums.matrix)
    pools = np.append(pools, NOBODY).astype(np.int16 if count < 1 << 15 else np.int64)
    sorted_rows: dict[int, tuple[np.ndarray, np.ndarray]] = {}

    def take(layer: Rows, index: np.ndarray | slice) -> tuple[Tensor, Tensor]:
        a, b = layer.take(index)
        return a, b if scales is None else _scaled(b, scales[layer.owners[index]])

    for layer in layers:
        if id(layer.owners) not in sorted_rows:
            row_pools = pools[layer.owners]
            order = row_pools.argsort(kind="stable")
            starts = row_pools[order].searchsorted(np.arange(count + 1))
            sorted_rows[id(layer.owners)] = order, starts
        order, starts = sorted_rows[id(layer.owners)]
        sizes = np.diff(starts)
        if sizes[0] and (sizes == sizes[0]).all():
            # One product serves all the pools, if it needs no large copy.
            in_order = not starts[0] and bool((order[1:] > order[:-1]).all())
            free = in_order and isinstance(layer.use.rule, MatrixProduct)
            rows = slice(None) if in_order else order[starts[0] :]
            if (free or sizes[0] <= count) and sums.add_each(layer.use, *take(layer, rows)):
                continue
        for row in range(count):
            for index in layer.blocks(order[starts[row] : starts[row + 1]]):
                sums.add(row, layer.use, *take(layer, index))
            sums.finish_row()


def pooled(weights: np.ndarray) -> tuple[np.ndarray, np.ndarray | None, np.ndarray] | None:
    """Pool the pieces whose weights are proportional in all the rows, if that leaves few pools.

    Returns the pools and scales for `add_pools`, and the matrix that makes the rows from its sums.
    """
    scales = np.abs(weights).max(axis=0)
    live = np.flatnonzero(scales)
    columns = weights[:, live] / scales[live]
    keys = np.einsum("i,ij", patternless(len(weights)), columns)
    _, first, inverse = np.unique(keys, return_index=True, return_inverse=True)
    if not 0 < len(first) <= len(weights) or (columns != columns[:, first[inverse]]).any():
        return None
    pools = np.full(len(scales), NOBODY)
    pools[live] = inverse
    if np.array_equal(scales[live], scales[live[first]][inverse]):
        return pools, None, weights[:, live[first]]
    return pools, scales, columns[:, first]


def _scaled(b: Tensor, scales: np.ndarray) -> Tensor:
    return b * to_tensor(scales, b).view(-1, *[1] * (b.ndim - 1))


def _take(tensor: Tensor, index: Tensor | slice) -> Tensor:
    if isinstance(index, slice):
        return tensor[index]
    if tensor.ndim > 3 and tensor.stride(1) == 1:
        # Channels stay last, or a convolution would take a far slower kernel.
        return tensor.movedim(1, -1).index_select(0, index).movedim(-1, 1)
    return tensor.index_select(0, index)
