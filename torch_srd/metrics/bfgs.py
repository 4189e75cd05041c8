"""BFGS (Broyden, Fletcher, Goldfarb and Shanno, 1970), on a factor of H.

H₊ = (I − s uᵀ/sᵀu) H (I − u sᵀ/sᵀu) + s sᵀ/sᵀu, for a step s and its gradient change u.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..records import record
from ..tensors import to_tensor
from .base import Metric, Vector, damped

# One pair may scale H up by at most this factor, or noise in it would blow H up.
_MOST_GROWTH = 10


@record("bfgs", "factor")
@dataclass(frozen=True)
class BFGS(Metric):
    """H = L Lᵀ. The factor keeps twice the range of scales that H itself would."""

    factor: Tensor
    has_root = True

    def apply(self, rows: Tensor) -> Tensor:
        return rows @ self.factor @ self.factor.T

    def root(self, like: Tensor) -> Tensor:
        return self.factor

    def learn(self, step: Tensor, change: Tensor, expected: Tensor) -> BFGS:
        if (update := _update(self.factor, step, change, expected)) is None:
            return self
        return BFGS(torch.addr(self.factor, step, update[0], beta=update[1]))

    def learn_on_host(self, step: np.ndarray, change: np.ndarray, expected: np.ndarray) -> BFGS:
        """Damp a pair and learn it, in NumPy."""
        factor = self.factor.numpy()
        with np.errstate(all="ignore"):
            safe = damped(step, change, expected)
            if safe is None or (update := _update(factor, step, safe, expected)) is None:
                return self
            return BFGS(to_tensor(update[1] * factor + step[:, None] * update[0], self.factor))


def _update(
    factor: Vector, step: Vector, change: Vector, expected: Vector
) -> tuple[Vector, float] | None:
    """Return the r and the γ that make the next factor γ L + `step` rᵀ."""
    curvature = float(step.dot(change))
    image, along = change @ factor, expected @ factor
    ratio, length = float(image.dot(image)) / curvature, math.sqrt(along.dot(along))
    if not (0 < ratio < math.inf and 0 < length < math.inf):
        return None
    # BFGS corrects an H that is too large quickly, and one that is too small slowly.
    growth = math.sqrt(min(max(1 / ratio, 1.0), _MOST_GROWTH))
    return along * (1 / (length * math.sqrt(curvature))) - image * (growth / curvature), growth
