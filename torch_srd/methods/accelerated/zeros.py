"""Sets the parameters that a norm holds at its kink to exactly zero."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from ...problem.point import Point
from ...tensors import patternless


def has_stray_entries(point: Point, peak_sizes: Tensor) -> bool:
    """Whether some parameters are tiny but not zero. It costs no pass."""
    if not point.objective.terms.norms:
        return False
    sizes = point.x.abs()
    return bool(((sizes > 0) & (sizes < point.roundoff**0.5 * peak_sizes.max())).any())


def with_exact_zeros(point: Point, weights: np.ndarray, slack: float) -> Point | None:
    """Return None if there is nothing to set. f may be higher there.

    The pieces at kinks add up to almost nothing. So a parameter whose own part in them is as small
    has no other to cancel against, as it would in a difference.
    """
    kinked = point.objective.terms.at_zero(point.values, weights, slack)
    if not point.values[kinked].any():
        return None
    mix = kinked * patternless(len(kinked))
    parts = (point.gradients(mix[None])[0] * point.x).abs()
    held = (parts > 0) & (parts <= 2 * float(mix @ np.abs(point.values)))
    return point.at(torch.where(held, 0.0, point.x)) if held.any() else None
