"""The kernel for few rows: each is Bᵀ diag(y) A, over just the samples that it holds."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ...tensors import patternless, to_tensor
from ..engine import backward
from ..parameters import FlatParameters
from .graph import Operand, Use
from .owners import NOBODY
from .rules import LayerNorm, MatrixProduct, RMSNorm

# Gathering rows pays if it leaves out at least this fraction of them.
_SPARSE = 0.4
# Rows are gathered in blocks of about this many numbers, which stay in the cache.
_BLOCK = 1 << 19
# Pools with up to this many numbers are cut into tiles, so that one product serves them all.
_SMALL_POOL = 1 << 16
_TILES_A_POOL = 4  # An eighth of the rows then only fill tiles up.
_MOST_TILED_POOLS = 65  # Mixing the tiles costs the square of this.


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

    @property
    def width(self) -> int:
        """The numbers in one row of both."""
        inputs = self.use.rule.inputs.shape[1:].numel() if self.use.weight else 0
        return inputs + self.outputs.shape[1:].numel()

    def blocks(self, index: np.ndarray) -> Iterator[np.ndarray]:
        size = max(_BLOCK // self.width, 1)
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

    def add_tiles(self, use: Use, a: Tensor, b: Tensor, tiles: int, mixer: Tensor | None) -> bool:
        """Add to every row at once, from equally long tiles of A and B, if the layer allows.

        `mixer` says which tiles make each row. Without it, each tile is one.
        """
        operands = [operand for operand in (use.weight, use.bias) if operand]
        entrywise = isinstance(use.rule, (LayerNorm, RMSNorm))
        pair = (a, b) if entrywise else use.rule.matrices(a, b)
        if pair is None or any(operand.index is None for operand in operands):
            return False
        a, b = (each.reshape(tiles, -1, each.shape[-1]) for each in pair)
        for operand in operands:
            assert operand.index is not None
            if operand is use.bias or entrywise:
                sums = (b if operand is use.bias else a * b).sum(dim=1)
            else:
                sums = (a.mT @ b if use.stores_inputs_first else b.mT @ a).flatten(1)
            self._columns[operand.index].add_(sums if mixer is None else mixer.to(sums) @ sums)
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
    sortings: dict[int, _Sorting] = {}

    def take(layer: Rows, index: np.ndarray | slice) -> tuple[Tensor, Tensor]:
        a, b = layer.take(index)
        return a, b if scales is None else _scaled(b, scales[layer.owners[index]])

    for layer in layers:
        if id(layer.owners) not in sortings:
            sortings[id(layer.owners)] = _Sorting(pools[layer.owners], count, sums.matrix)
        sorting, use = sortings[id(layer.owners)], layer.use
        order, starts, sizes = sorting.order, sorting.starts, sorting.sizes
        if sizes[0] and (sizes == sizes[0]).all():
            # One product serves all the pools, if it needs no large copy.
            in_order = not starts[0] and bool((order[1:] > order[:-1]).all())
            free = in_order and isinstance(use.rule, MatrixProduct)
            rows = slice(None) if in_order else order[starts[0] :]
            if (free or sizes[0] <= count) and sums.add_tiles(use, *take(layer, rows), count, None):
                continue
        if _suits_tiles(layer, sizes):
            index, padding, mixer = sorting.tiles
            a, b = take(layer, index)
            if sums.add_tiles(use, a, b.index_fill_(0, padding, 0), mixer.shape[1], mixer):
                continue
        for row in np.flatnonzero(sizes).tolist():
            for index in layer.blocks(order[starts[row] : starts[row + 1]]):
                sums.add(row, use, *take(layer, index))
            sums.finish_row()


class _Sorting:
    """The rows of A and B in the order of their pools."""

    def __init__(self, pools: np.ndarray, count: int, like: Tensor) -> None:
        self.order, self._like = pools.argsort(kind="stable"), like
        self.starts = pools[self.order].searchsorted(np.arange(count + 1))
        self.sizes = np.diff(self.starts)

    @cached_property
    def tiles(self) -> tuple[np.ndarray, Tensor, Tensor]:
        """The rows of equally long tiles, the places that only fill one up, and each one's pool."""
        length = -(-self.sizes.sum() // (_TILES_A_POOL * len(self.sizes)))
        counts = -(-self.sizes // length)
        pools = np.arange(len(counts)).repeat(counts)
        ranks = np.arange(len(pools)) - (counts.cumsum() - counts)[pools]
        firsts = self.starts[pools] + length * ranks
        places, ends = firsts[:, None] + np.arange(length), self.starts[pools + 1, None]
        padding = torch.from_numpy(np.flatnonzero(places >= ends)).to(self._like.device)
        mixer = to_tensor(1.0 * (np.arange(len(counts))[:, None] == pools), self._like)
        return self.order[np.minimum(places, ends - 1).ravel()], padding, mixer


def _suits_tiles(layer: Rows, sizes: np.ndarray) -> bool:
    """Whether each pool by itself would be so little work that the operations' overhead rules."""
    rule, total = layer.use.rule, int(sizes.sum())
    if not (total and isinstance(rule, (MatrixProduct, LayerNorm, RMSNorm))):
        return False
    # Each tile's product is as large as the weight.
    weight = layer.use.weight
    if weight is not None and _TILES_A_POOL * weight.shape.numel() > _SMALL_POOL:
        return False
    return len(sizes) <= _MOST_TILED_POOLS and total * layer.width <= _SMALL_POOL * len(sizes)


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
