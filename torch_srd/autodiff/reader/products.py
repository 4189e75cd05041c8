"""The kernel for many rows: each row's gradient as a sum of outer products over a weight's uses."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ...tensors import converted, to_array, to_tensor
from .graph import Operand, Use
from .owners import NOBODY

_BLOCK = 1 << 18  # Products are made in blocks of about this many numbers, which stay in the cache.


@dataclass(frozen=True)
class Products:
    """Row i's gradient is Σₚ `left`[i, p] ⊗ `right`[i, p], flattened."""

    left: Tensor
    right: Tensor
    owners: np.ndarray

    @property
    def squared_sizes(self) -> np.ndarray:
        """What each row's squared norm would be if its terms were orthogonal."""
        left, right = (torch.linalg.vector_norm(side, dim=2) for side in (self.left, self.right))
        return to_array((left * right).square_().sum(dim=1))

    def squared_changes(self, sizes: Tensor) -> np.ndarray:
        """The same as `squared_sizes`, with each entry of the gradient multiplied by its size."""
        # Squares of the sizes themselves could overflow.
        largest = float(sizes.abs().max()) or 1.0
        left, right = (converted(side, sizes).square() for side in (self.left, self.right))
        squares = (sizes / largest).square_().view(left.shape[2], right.shape[2])
        return to_array((left @ squares).mul_(right).sum(dim=(1, 2))) * largest * largest

    def weighted_sum(self, scales: np.ndarray) -> Tensor:
        """Return the sum of the rows' gradients, each times its owner's scale."""
        factors = to_tensor(np.append(scales, 0.0)[self.owners], self.left)[:, None, None]
        return ((self.left * factors).flatten(0, 1).T @ self.right.flatten(0, 1)).flatten()

    def add_to(self, matrix: Tensor, pools: np.ndarray, scales: np.ndarray) -> None:
        """Add each row's gradient, times its owner's scale, to that owner's pool in `matrix`."""
        if len(matrix) == 1:
            matrix.add_(converted(self.weighted_sum(scales * (pools == 0)), matrix))
            return
        index, targets = _slots(np.append(pools, NOBODY)[self.owners])
        factors = np.where(index == NOBODY, 0.0, scales[self.owners[index]])
        size = max(_BLOCK // matrix.shape[1], 1)
        for block in (slice(first, first + size) for first in range(0, len(index), size)):
            left, right = (
                converted(_take(side, index[block]), matrix) for side in (self.left, self.right)
            )
            left = left * to_tensor(factors[block], left)[:, :, None, None]
            product = torch.bmm(left.flatten(1, 2).mT, right.flatten(1, 2)).flatten(1)
            if (run := _as_slice(targets[block])) is not None:
                matrix[run].add_(product)
            else:
                matrix.index_add_(0, torch.from_numpy(targets[block]).to(matrix.device), product)


def factors_of(use: Use, b: Tensor) -> Iterator[tuple[Operand, Tensor, Tensor]]:
    """Yield each operand, with the two sides of its products."""
    rule, ones = use.rule, b.new_ones(len(b), 1, 1)
    if use.bias is not None:
        rows = b if rule.is_matrix and b.ndim == 2 else torch.vmap(rule.bias_gradient)(b[:, None])
        yield use.bias, ones, rows.reshape(len(b), 1, -1)
    if use.weight is None:
        return
    if (pair := rule.matrices(rule.inputs, b)) is None:
        rows = torch.vmap(rule.weight_gradient)(rule.inputs[:, None], b[:, None])
        yield use.weight, ones, rows.reshape(len(b), 1, -1)
    else:
        yield use.weight, *(pair if rule.inputs_first else pair[::-1])


def _slots(targets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Lay the rows out in slots of one length, each for one target, padded with NOBODY."""
    order = np.argsort(targets, kind="stable")[np.count_nonzero(targets == NOBODY) :]
    present, first, counts = np.unique(targets[order], return_index=True, return_counts=True)
    if not len(order):
        return np.zeros((0, 1), int), present
    length = min(int(counts.max()), 2 * -(-len(order) // len(present)))
    slots = -(-counts // length)
    starts = length * (slots.cumsum() - slots)
    index = np.full(length * slots.sum(), NOBODY)
    index[np.arange(len(order)) + np.repeat(starts - first, counts)] = order
    return index.reshape(-1, length), np.repeat(present, slots)


def _as_slice(index: np.ndarray) -> slice | None:
    whole = index[0] >= 0 and bool((np.diff(index) == 1).all())
    return slice(index[0], index[-1] + 1) if whole else None


def _take(tensor: Tensor, index: np.ndarray) -> Tensor:
    if (run := _as_slice(index.ravel())) is None:
        rows = tensor.index_select(0, torch.from_numpy(index.ravel().clip(0)).to(tensor.device))
    else:
        rows = tensor[run]
    return rows.unflatten(0, index.shape)
