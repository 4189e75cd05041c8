"""The constraints at a point."""

from __future__ import annotations

import math

import numpy as np
from torch import Tensor

from ..limits import FEW_PIECES
from ..tensors import norm, to_array, to_tensor
from .point import Point

# Many constraints' slopes are estimated from this many random directions.
_PROBES = 4


def violations(point: Point) -> np.ndarray:
    return point.evaluation.violations


def constraint_slopes(point: Point, assemble: bool, sizes: Tensor | None = None) -> np.ndarray:
    """Return the length of each constraint's gradient, with the parameters in units of `sizes`."""
    first, count = point.evaluation.piece_count, len(point.evaluation.values)
    sized = lambda vectors: vectors if sizes is None else vectors * sizes
    if assemble:
        slopes = np.linalg.norm(to_array(sized(point.jacobian[first:count])), axis=1)
    elif count - first <= FEW_PIECES and point.is_small:
        rows = point.gradients(np.eye(count - first, len(point.values), first))
        slopes = np.hypot.reduce(to_array(sized(rows)), axis=1, initial=0.0)
    elif count - first <= FEW_PIECES:
        units = (np.eye(1, len(point.values), row) for row in range(first, count))
        slopes = np.array([norm(sized(point.gradients(unit)[0])) for unit in units])
    else:
        probes = np.random.default_rng(0).standard_normal((_PROBES, len(point.x)))
        changes = [point.derivative(sized(to_tensor(p, point.x)))[first:count] for p in probes]
        slopes = np.sqrt(np.square(changes).mean(axis=0))
    for limit in point.evaluation.layout.limits:
        # At a kink the maximiser may have no gradient, so the pieces' own slopes count.
        inside = slopes[limit.pieces]
        weights = limit.objective.maximiser(inside)
        slopes[limit.head] = math.hypot(slopes[limit.head], np.linalg.norm(weights * inside))
    return slopes


def balancing_multipliers(point: Point, assemble: bool) -> tuple[np.ndarray, np.ndarray]:
    """Return the multiplier at which each constraint would balance f alone, and its slope."""
    slopes = constraint_slopes(point, assemble)
    # Where a gradient happens to vanish, the value tells the unit.
    size = max(norm(point.x), 1.0)
    slopes = np.maximum(slopes, 1e-2 * np.abs(point.evaluation.constraint_values) / size)
    slopes[slopes == 0] = 1.0
    objective_slope = norm(point.gradients(point.maximiser[None])[0])
    return (max(objective_slope, 1e-2 * abs(point.value) / size) or 1.0) / slopes, slopes
