"""Full BFGS."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ..records import record
from .base import Metric

# Up to this size a full matrix is cheaper than the limited-memory form, and forgets nothing.
DENSE_LIMIT = 300
_MOST_GROWTH = 10


@record("bfgs", "factor")
@dataclass(frozen=True)
class Dense(Metric):
    """H = L Lᵀ. The factor keeps twice the range of scales that H itself would."""

    factor: Tensor
    has_root = True

    def apply(self, rows: Tensor) -> Tensor:
        return rows @ self.factor @ self.factor.T

    def root(self, like: Tensor) -> Tensor:
        return self.factor

    def learn(self, step: Tensor, change: Tensor, expected: Tensor) -> Dense:
        curvature = float(step.dot(change))
        image, along = change @ self.factor, expected @ self.factor
        ratio, length = float(image.dot(image)) / curvature, math.sqrt(along.dot(along))
        if not (0 < ratio < math.inf and 0 < length < math.inf):
            return self
        # BFGS corrects an H that is too large quickly, and one that is too small slowly.
        growth = math.sqrt(min(max(1 / ratio, 1.0), _MOST_GROWTH))
        row = along.mul_(1 / (length * math.sqrt(curvature))).sub_(image, alpha=growth / curvature)
        return Dense(torch.addr(self.factor, step, row, beta=growth))
