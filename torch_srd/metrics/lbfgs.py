"""L-BFGS (Liu and Nocedal, 1989): H is BFGS on the last few pairs (s, u), from γI = sᵀu/uᵀu · I."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from ..limits import LARGE_MODEL, METRIC_PAIRS
from ..records import record
from ..tensors import to_array, to_tensor
from .base import Metric
from .diagonal import Diagonal

_PAIRS = 30  # Kinked problems gain from a long memory.
_FEWEST_PAIRS = 12  # Long vectors get fewer, or the metric would cost more than the closure.
_PAIR_ENTRIES = 1 << 20  # The numbers in all the steps that still fit the cache.


@record("lbfgs", "base pairs slots curvatures inverse changes")
@dataclass(frozen=True)
class LBFGS(Metric):
    """L-BFGS in the compact form of Byrd, Nocedal and Schnabel.

    Slot k of `pairs` holds a step s in row 2k and its gradient change u in row 2k + 1. `slots`
    lists those in use, oldest first. One slot is always spare, so an update spoils no old metric.
    The small matrices are in the order of `slots`.
    """

    base: Diagonal
    pairs: Tensor
    slots: tuple[int, ...]
    curvatures: np.ndarray
    #: The inverse of the upper triangle of SᵀU.
    inverse: np.ndarray
    #: Uᵀ diag(lr_scales) U.
    changes: np.ndarray

    @staticmethod
    def empty(base: Diagonal, like: Tensor) -> LBFGS:
        """Return a metric with no pair, which must be updated before use."""
        count = min(max(_PAIR_ENTRIES // len(like), _FEWEST_PAIRS), _PAIRS)
        count = max(min(count, METRIC_PAIRS // len(like)), 1) if len(like) >= LARGE_MODEL else count
        pairs, nothing = like.new_empty(2 * (count + 1), len(like)), np.zeros((0, 0))
        return LBFGS(base, pairs, (), np.zeros(0), nothing, nothing)

    @staticmethod
    def can_hold(change: Tensor) -> bool:
        """It keeps the products of the changes, which must neither overflow nor vanish."""
        return torch.finfo(change.dtype).tiny ** 0.75 < float(change.dot(change)) < math.inf

    def stretched(self, factor: float) -> LBFGS:
        return replace(self, base=replace(self.base, scale=self.base.scale * factor))

    def apply(self, rows: Tensor) -> Tensor:
        pairs, steps = self._live(self.slots)
        scale, lr_scales = self.base.scale, self.base.lr_scales
        products = to_array(rows @ pairs.T)
        weighted = products if lr_scales is None else to_array((rows * lr_scales) @ pairs.T)
        inner = products[..., steps] @ self.inverse.T
        outer = inner * self.curvatures + scale * (inner @ self.changes - weighted[..., steps + 1])
        mix = np.zeros(products.shape)
        mix[..., steps + 1] = -scale * inner
        if lr_scales is None:
            mix[..., steps] = outer @ self.inverse
            return (to_tensor(mix, rows) @ pairs).add_(rows, alpha=scale)
        result = (to_tensor(mix, rows) @ pairs).add_(rows, alpha=scale).mul_(lr_scales)
        mix[..., steps], mix[..., steps + 1] = outer @ self.inverse, 0
        return result.add_(to_tensor(mix, rows) @ pairs)

    def learn(self, step: Tensor, change: Tensor, expected: Tensor) -> LBFGS:
        if not self.can_hold(change):
            return self
        curvature, room = float(step.dot(change)), len(self.pairs) // 2
        slot = min(set(range(room)) - set(self.slots))
        self.pairs[2 * slot], self.pairs[2 * slot + 1] = step, change
        first = int(len(self.slots) == room - 1)
        slots = (*self.slots[first:], slot)
        pairs, steps = self._live(slots)
        products = to_array(pairs @ change)
        lr_scales = self.base.lr_scales
        weighted = products if lr_scales is None else to_array(pairs @ (change * lr_scales))
        inverse, changes = np.zeros((2, len(slots), len(slots)))
        inverse[:-1, :-1] = self.inverse[first:, first:]
        inverse[:-1, -1] = inverse[:-1, :-1] @ products[steps[:-1]] / -curvature
        inverse[-1, -1] = 1 / curvature
        changes[:-1, :-1] = self.changes[first:, first:]
        changes[-1] = changes[:, -1] = weighted[steps + 1]
        curvatures = np.append(self.curvatures[first:], curvature)
        base = self.base.learn(step, change, expected)
        return replace(
            self, base=base, slots=slots, curvatures=curvatures, inverse=inverse, changes=changes
        )

    def with_copied_pairs(self) -> LBFGS:
        """Return a copy that may learn twice without spoiling this one."""
        return replace(self, pairs=self.pairs.clone())

    def for_storage(self) -> LBFGS:
        """Return a copy with zeros in the slots that are not in use."""
        rows = [2 * slot + half for slot in self.slots for half in (0, 1)]
        pairs = torch.zeros_like(self.pairs)
        pairs[rows] = self.pairs[rows]
        return replace(self, pairs=pairs)

    def _live(self, slots: tuple[int, ...]) -> tuple[Tensor, np.ndarray]:
        return self.pairs[: 2 * max(slots) + 2], 2 * np.array(slots)
