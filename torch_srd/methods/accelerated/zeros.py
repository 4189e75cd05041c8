"""Sets the parameters that a norm holds at its kink to exactly zero."""

from __future__ import annotations

import numpy as np
import torch

from ...models.base import Trial
from ...problem.point import Point
from ...tensors import patternless
from .evidence import Evidence

# The zeros leave a little of a limit unused, which may cost this fraction of f's terms.
_UNUSED_LIMIT = 1e-10


def zeroed_on_the_way(evidence: Evidence, accepted: Trial) -> Point:
    """A tenth of the step's gain may pay for the rounding, so that f never rises."""
    end = accepted.point
    if not end.objective.makes_zeros:
        return end
    # Looking for entries that are tiny but not zero costs no pass.
    sizes = end.x.abs()
    if not ((sizes > 0) & (sizes < end.roundoff**0.5 * evidence.peak_sizes.max())).any():
        return end
    highest = end.value + (evidence.point.value - end.value) / 10
    return _zeroed(end, accepted.direction.weights, evidence.resolution, highest)


def zeroed_at_the_end(evidence: Evidence) -> Point:
    point = evidence.point
    if not point.objective.makes_zeros or evidence.residuals is not None:
        return point
    highest = point.value + evidence.resolution
    if point.evaluation.layout.limits:
        highest += max(evidence.slack, _UNUSED_LIMIT * evidence.size)
    return _zeroed(point, evidence.reported().weights, evidence.slack, highest)


def _zeroed(point: Point, weights: np.ndarray, slack: float, highest: float) -> Point:
    """Return the point as it is if there is nothing to set, or f would pass `highest`.

    The pieces at kinks add up to almost nothing. So a parameter whose own part in them is as small
    has no other to cancel against, as it would in a difference.
    """
    kinked = point.objective.at_zero(point.values, weights, slack)
    if not point.values[kinked].any():
        return point
    mix = kinked * patternless(len(kinked))
    parts = (point.gradients(mix[None])[0] * point.x).abs()
    held = (parts > 0) & (parts <= 2 * float(mix @ np.abs(point.values)))
    if not held.any():
        return point
    zeroed = point.at(torch.where(held, 0.0, point.x))
    return zeroed if zeroed.value <= highest else point
