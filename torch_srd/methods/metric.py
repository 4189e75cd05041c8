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
_PAIRS = 30
# Long vectors get fewer pairs, or the metric would cost more than the closure.
_FEWEST_PAIRS, _PAIR_ENTRIES = 12, 1 << 20
_DAMPING = 0.2
_MOST_GROWTH = 10


@dataclass(frozen=True)
class Diagonal:
    """H = `scale` · diag(`shares`), before any curvature is known."""

    scale: float
    shares: Tensor | None

    def __call__(self, rows: Tensor) -> Tensor:
        return rows * (self.scale if self.shares is None else self.scale * self.shares)

    def root(self, like: Tensor) -> Tensor:
        return self(torch.ones_like(like)).sqrt().diag()

    def fitted(self, change: Tensor, curvature: float) -> Diagonal:
        """Return the multiple of this metric that best explains one pair."""
        return Diagonal(self.scale * curvature / float(change.dot(self(change))), self.shares)


@dataclass(frozen=True)
class Dense:
    """Full BFGS, as H = L Lᵀ. The factor keeps twice the range of scales that H itself would."""

    factor: Tensor

    @staticmethod
    def whitening(jacobian: Tensor, roundoff: float, value: float) -> Dense | None:
        """Return a multiple of the pseudo-inverse of JᵀJ, if J is tall and narrow."""
        count, size = jacobian.shape
        if not size <= min(count, _DENSE_LIMIT):
            return None
        norms = jacobian.norm(dim=0)
        units = torch.where(norms > 0, 1 / norms, 0.0)
        _, spectrum, basis = torch.linalg.svd(jacobian * units, full_matrices=False)
        inverse = torch.where(spectrum > 4 * roundoff * spectrum[0], 1 / spectrum, 0.0)
        return Dense(units[:, None] * basis.T * (inverse * math.sqrt(abs(value) or 1.0)))

    def __call__(self, rows: Tensor) -> Tensor:
        return rows @ self.factor @ self.factor.T

    def root(self, like: Tensor) -> Tensor:
        return self.factor

    def updated(self, step: Tensor, change: Tensor, expected: Tensor) -> Dense:
        """`expected` is any positive multiple of H⁻¹ times the step."""
        curvature, image, along = (
            float(step.dot(change)),
            change @ self.factor,
            expected @ self.factor,
        )
        ratio, length = float(image.dot(image)) / curvature, math.sqrt(along.dot(along))
        if not (0 < ratio < math.inf and 0 < length < math.inf):
            return self
        # BFGS corrects an H that is too large quickly, and one that is too small slowly.
        growth = math.sqrt(min(max(1 / ratio, 1.0), _MOST_GROWTH))
        row = along.mul_(1 / (length * math.sqrt(curvature))).sub_(image, alpha=growth / curvature)
        return Dense(torch.addr(self.factor, step, row, beta=growth))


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

    @staticmethod
    def empty(base: Diagonal, like: Tensor) -> Limited:
        """Return a metric with no pair, which must be updated before use."""
        count = min(max(_PAIR_ENTRIES // len(like), _FEWEST_PAIRS), _PAIRS)
        pairs, nothing = like.new_empty(2 * (count + 1), len(like)), np.zeros((0, 0))
        return Limited(base, pairs, (), np.zeros(0), nothing, nothing)

    def root(self, like: Tensor) -> Tensor:
        # Scaled to a unit diagonal, so that parameters of very different sizes survive.
        matrix = self(torch.ones_like(like).diag())
        units = matrix.diagonal().clamp(min=torch.finfo(like.dtype).tiny).sqrt()
        spectrum, basis = torch.linalg.eigh(matrix / units / units[:, None])
        return units[:, None] * basis * spectrum.clamp(min=0).sqrt()

    def stretched(self, factor: float) -> Limited:
        return replace(self, base=replace(self.base, scale=self.base.scale * factor))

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

    def updated(self, step: Tensor, change: Tensor) -> Limited:
        curvature, room = float(step.dot(change)), len(self.pairs) // 2
        slot = min(set(range(room)) - set(self.slots))
        self.pairs[2 * slot], self.pairs[2 * slot + 1] = step, change
        first = int(len(self.slots) == room - 1)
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
        base = self.base.fitted(change, curvature)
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
    if not believed > 0:
        return metric
    if curvature < _DAMPING * believed:
        change = change.lerp(expected, 1 - (1 - _DAMPING) * believed / (believed - curvature))
    if not is_usable(step, change):
        return metric
    if isinstance(metric, Diagonal):
        if len(step) > _DENSE_LIMIT:
            metric = Limited.empty(metric, step)
        else:
            metric = Dense(metric.fitted(change, float(step.dot(change))).root(step))
    if isinstance(metric, Dense):
        return metric.updated(step, change, expected)
    return metric.updated(step, change)


def is_usable(step: Tensor, change: Tensor) -> bool:
    floor = torch.finfo(step.dtype).tiny ** 0.75
    return all(floor < float(change.dot(other)) < math.inf for other in (step, change))
