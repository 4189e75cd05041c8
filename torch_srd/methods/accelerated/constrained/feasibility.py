"""Whether the constraints hold to rounding, and if not, whether they could be met better."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from ....problem.constraints import constraint_slopes, violations
from ....problem.point import Point
from ....tensors import norm, patternless, to_tensor
from ..state import Result

# The QP's rounding in the largest parameter reaches all the others.
_STRAY = 1e-15
# Trials go these fractions of the way to where the violation's tangent vanishes.
_FRACTIONS = (1.0, 0.1, 0.01, 0.001)
_LENGTHS = (0.5, 0.01)  # Without a slope, trials go these fractions of the parameters' size.
_DIRECTIONS = 4  # A saddle of the violation falls in about every other direction.


def rounding_level(point: Point, result: Result, slopes: np.ndarray, assembles: bool) -> np.ndarray:
    """Return the violation that rounding explains, for constraints with those slopes."""
    roundoff, largest = point.roundoff, float(point.x.abs().max())
    if result.has_moved or not violations(point).any():
        return roundoff**0.75 * slopes * max(largest, roundoff**0.25)
    # For a verdict, only the parameters that a constraint depends on may excuse it.
    sizes = torch.maximum(point.x.abs(), math.sqrt(roundoff) * result.evidence.peak_sizes)
    plain, sized = constraint_slopes(point, assembles), constraint_slopes(point, assembles, sizes)
    relevant_size = np.divide(sized, plain, out=np.full(len(plain), largest), where=plain > 0)
    return slopes * (roundoff**0.75 * relevant_size + _STRAY * largest)


def less_violated(start: Point, penalties: np.ndarray, weights: np.ndarray) -> Point | None:
    """Return a point with a lower penalty, whatever f is there. `weights` are the verdict's."""
    penalty = float(penalties @ violations(start))
    for shift in _shifts(start, penalty, weights):
        trial = start.at(start.x + shift)
        enough = penalty * (1 - math.sqrt(start.roundoff))
        if math.isfinite(trial.value) and penalties @ violations(trial) < enough:
            return trial
    return None


def _shifts(start: Point, penalty: float, weights: np.ndarray) -> Iterator[Tensor]:
    rows = slice(start.evaluation.piece_count, len(start.evaluation.values))
    multipliers = np.zeros((1, len(start.values)))
    multipliers[0, rows] = weights[rows] / penalty
    # The constraints may be met so far away that no ordinary step shows in the penalty.
    gradient = start.gradients(multipliers)[0]
    if start.box is not None:
        gradient = gradient * ~start.box.blocks(start.x, gradient)
    if (slope := norm(gradient)) > start.roundoff / max(norm(start.x), 1 / start.roundoff):
        yield from (gradient / slope * (-fraction / slope) for fraction in _FRACTIONS)
    # Or this is a peak or saddle of the violation, as the centre of a sphere is.
    rng, size = np.random.default_rng(0), max(norm(start.x), 1.0)
    for index in range(_DIRECTIONS):
        signs = rng.choice([-1.0, 1.0], len(start.x)) if index else 1.0
        direction = to_tensor(signs * patternless(len(start.x)), start.x)
        yield from (direction * (length * size / norm(direction)) for length in _LENGTHS)
