"""The quasi-Newton metric H. Updates return a new metric and leave the old one usable."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from ..pieces.evaluation import to_array, to_tensor

# Up to this size a full BFGS matrix is cheaper than the limited-memory form, and forgets nothing.
_DENSE_LIMIT = 300
_PAIRS = 20
_DAMPING = 0.2
_MOST_GROWTH = 10


@dataclass(frozen=True)
class Diagonal:
    """H = `scale` · diag(`shares`), before any curvature is known."""

    scale: float
    shares: Tensor | None

    def __call__(self, rows: Tensor) -> Tensor:
        return rows * (self.scale if self.shares is None else self.scale * self.shares)

    def updated(self, step: Tensor, change: Tensor, curvature: float) -> Metric:
        size = len(step)
        if size > _DENSE_LIMIT:
            pairs = step.new_empty(2 * (_PAIRS + 1), size)
            empty = np.zeros((0, 0))
            return Limited(self, pairs, (), np.zeros(0), empty, empty).updated(
                step, change, curvature
            )
        start = self.fitted(step, change, curvature)
        identity = torch.eye(size, dtype=step.dtype, device=step.device)
        return Dense(start(identity)).updated(step, change, curvature)

    def fitted(self, step: Tensor, change: Tensor, curvature: float) -> Diagonal:
        scale = self.scale * curvature / float(change.dot(self(change)))
        return replace(self, scale=scale)


@dataclass(frozen=True)
class Dense:
    matrix: Tensor

    def __call__(self, rows: Tensor) -> Tensor:
        return rows @ self.matrix

    def updated(self, step: Tensor, change: Tensor, curvature: float) -> Metric:
        image = self.matrix @ change
        ratio = float(change.dot(image)) / curvature
        # BFGS corrects an H that is too large quickly, and one that is too small slowly.
        growth = min(max(1 / ratio, 1.0), _MOST_GROWTH) if ratio > 0 else 1.0
        half = image.mul(-growth / curvature).add_(step, alpha=(1 + growth * ratio) / 2 / curvature)
        outer = torch.outer(half, step)
        return Dense((outer + outer.T).add_(self.matrix, alpha=growth))


@dataclass(frozen=True)
class Limited:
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
    #: Uᵀ diag(shares) U.
    changes: np.ndarray

    def __call__(self, rows: Tensor) -> Tensor:
        pairs, steps = self._live(self.slots)
        scale, shares = self.base.scale, self.base.shares
        products = to_array(rows @ pairs.T)
        weighted = products if shares is None else to_array((rows * shares) @ pairs.T)
        inner = products[..., steps] @ self.inverse.T
        outer = inner * self.curvatures + scale * (inner @ self.changes - weighted[..., steps + 1])
        mix = np.zeros(products.shape)
        mix[..., steps + 1] = -scale * inner
        if shares is None:
            mix[..., steps] = outer @ self.inverse
            return (to_tensor(mix, rows) @ pairs).add_(rows, alpha=scale)
        result = (to_tensor(mix, rows) @ pairs).add_(rows, alpha=scale).mul_(shares)
        mix[..., steps], mix[..., steps + 1] = outer @ self.inverse, 0
        return result.add_(to_tensor(mix, rows) @ pairs)

    def updated(self, step: Tensor, change: Tensor, curvature: float) -> Metric:
        slot = min(set(range(_PAIRS + 1)) - set(self.slots))
        self.pairs[2 * slot], self.pairs[2 * slot + 1] = step, change
        first = int(len(self.slots) == _PAIRS)
        slots = (*self.slots[first:], slot)
        pairs, steps = self._live(slots)
        products = to_array(pairs @ change)
        shares = self.base.shares
        weighted = products if shares is None else to_array(pairs @ (change * shares))
        inverse, changes = np.zeros((2, len(slots), len(slots)))
        inverse[:-1, :-1] = self.inverse[first:, first:]
        inverse[:-1, -1] = inverse[:-1, :-1] @ products[steps[:-1]] / -curvature
        inverse[-1, -1] = 1 / curvature
        changes[:-1, :-1] = self.changes[first:, first:]
        changes[-1] = changes[:, -1] = weighted[steps + 1]
        curvatures = np.append(self.curvatures[first:], curvature)
        base = self.base.fitted(step, change, curvature)
        return Limited(base, self.pairs, slots, curvatures, inverse, changes)

    def without_spare(self) -> Limited:
        """Return a copy with zeros in the slots that are not in use."""
        rows = [2 * slot + half for slot in self.slots for half in (0, 1)]
        pairs = torch.zeros_like(self.pairs)
        pairs[rows] = self.pairs[rows]
        return replace(self, pairs=pairs)

    def _live(self, slots: tuple[int, ...]) -> tuple[Tensor, np.ndarray]:
        return self.pairs[: 2 * max(slots) + 2], 2 * np.array(slots)


Metric = Diagonal | Dense | Limited


def learn(metric: Metric, step: Tensor, change: Tensor, expected: Tensor) -> Metric:
    """Update with a step and its gradient change, where `expected` is H⁻¹ times the step.

    Powell's damping keeps H positive definite, and lets it grow along flat directions.
    """
    curvature, believed = float(step.dot(change)), float(step.dot(expected))
    if curvature < _DAMPING * believed:
        if not believed > 0:
            return metric
        change = change.lerp(expected, 1 - (1 - _DAMPING) * believed / (believed - curvature))
        curvature = float(step.dot(change))
    floor = torch.finfo(step.dtype).tiny ** 0.75
    if not (floor < curvature < math.inf and floor < float(change.dot(change)) < math.inf):
        return metric
    return metric.updated(step, change, curvature)
