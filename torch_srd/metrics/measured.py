"""The inverse Hessian from differences of gradients, for a few parameters in low precision."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
from torch import Tensor

from ..tensors import to_array, to_tensor
from .bfgs import BFGS

_ROUNDS = 3  # Each starts from the last one's axes, and three span float32's range.
_RESOLVED = 1e-4  # One round resolves curvatures down to this fraction of the largest.
# Along a longer step than this over the dtype's rounding, in units of the shortest, all is noise.
_LONGEST = 0.1


def measured_metric(
    change_along: Callable[[Tensor], Tensor | None], sizes: Tensor, rise: float, roundoff: float
) -> BFGS | None:
    """Measure over steps that raise f by about `rise`, starting from one of each of `sizes`.

    `change_along` gives the change in the gradient over a step, or None if f is not finite there.
    """
    axes, units = np.diag(to_array(sizes)), None
    for _ in range(_ROUNDS):
        changes = [change_along(to_tensor(axis.copy(), sizes)) for axis in axes.T]
        known = [to_array(change) for change in changes if change is not None]
        if len(known) < len(changes):
            return None
        matrix = np.array(known) @ axes / rise
        if not 0 < (steepest := np.abs(matrix.diagonal())).max() < math.inf:
            return None
        balance = 1 / np.sqrt(np.where(steepest > 0, steepest, steepest.max()))
        if units is not None:
            balance = np.ones(len(axes))
        units = axes.diagonal() * balance if units is None else units
        curvatures, turn = np.linalg.eigh((matrix + matrix.T) / 2 * balance * balance[:, None])
        curvatures = np.abs(curvatures).clip(_RESOLVED * np.abs(curvatures).max())
        axes = axes * balance @ turn / np.sqrt(curvatures)
        lengths = np.linalg.norm(axes / units[:, None], axis=0)
        axes *= np.minimum(_LONGEST / roundoff / lengths, 1)
        if curvatures.min() > _RESOLVED**0.5 * curvatures.max():
            break
    return BFGS(to_tensor(axes / math.sqrt(rise), sizes))
