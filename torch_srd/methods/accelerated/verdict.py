"""The one verdict on a point from which no step was found. Methods hand it evidence."""

from __future__ import annotations

import math

import numpy as np
import torch
from torch import Tensor

from ...limits import LOW_PRECISION
from ...metrics.whitening import Whitening
from ...tensors import FLOAT64_EPS, norm, to_array
from ..outcome import Status
from .evidence import FINEST, Doubt, Evidence

# An unbounded f ends at the edge of float64, where every test passes and the resolution is this.
_HUGE = 1e250
_WHITENED_MULTIPLE = 5  # A smooth f leaves a few times √rounding in its whitened gradient.
_MOST_WHITENED = 3e-4  # In float32 that alone would be too lax.


def verdict(evidence: Evidence) -> Status:
    if Doubt.IRREDUCIBLE_VIOLATION in evidence.doubts and Doubt.UNSETTLED not in evidence.doubts:
        return Status.INFEASIBLE
    if evidence.doubts:
        return Status.STALLED
    if _needs_no_probes(evidence):
        return Status.CONVERGED
    probed = evidence.is_probed and not is_unbounded(evidence)
    stationary = probed and (evidence.cancels_everywhere or is_stationary(evidence))
    return Status.CONVERGED if stationary else Status.STALLED


def is_conclusive(evidence: Evidence) -> bool:
    """Whether no further method or probe could change the verdict."""
    return bool(evidence.doubts) or _needs_no_probes(evidence)


def is_unbounded(evidence: Evidence) -> bool:
    return not evidence.resolution < _HUGE


def _needs_no_probes(evidence: Evidence) -> bool:
    if evidence.within_tolerance or evidence.tol is not None or not evidence.directions:
        return evidence.within_tolerance
    # Failed moves alone say too little.
    is_tried = evidence.is_searched or evidence.residuals is not None
    if is_tried and evidence.point.plan.ends_early and has_vanished(evidence):
        return True
    return rests_on_newton(evidence) and not unexplained(evidence).any()


def rests_on_newton(evidence: Evidence) -> bool:
    """Whether the exact Hessian promises nothing. No flat valley can hide from it."""
    bounded = evidence.newton_decrease < math.inf and not is_unbounded(evidence)
    return bounded and evidence.newton_decrease <= evidence.slack and is_stationary(evidence)


def has_vanished(evidence: Evidence) -> bool:
    """Whether f is a norm that is zero but for rounding, so that it can be no lower."""
    point = evidence.point
    if (residuals := evidence.residuals) is not None:
        # A Gram matrix squares J, and so leaves half of float64's digits.
        allowed = max(point.roundoff**0.75, FLOAT64_EPS**0.5) * residuals.sensitivities
        errors, first = residuals.errors, len(allowed) - len(point.evaluation.equal)
        met = bool((np.abs(errors[first:]) <= allowed[first:]).all())
        vanished = np.linalg.norm(errors[:first]) <= np.linalg.norm(allowed[:first])
        return point.function.decay is None and met and bool(vanished)
    # Without each residual's own scale, float32 proves too little.
    precise = evidence.tol is None and point.roundoff < LOW_PRECISION
    if not (precise and point.objective.counts_both_signs):
        return False
    change = float(evidence.directions[-1].magnitude @ evidence.peak_sizes)
    return point.value <= point.roundoff**0.75 * change


def cancels(evidence: Evidence) -> bool:
    """Whether the last gradients cancel in every coordinate, as at a vertex, to rounding."""
    direction, fraction = evidence.directions[-1], max(4 * evidence.point.roundoff, 1e-13)
    if evidence.tol is not None or direction.gap > evidence.resolution:
        return False
    return not evidence.uncancelled(direction, fraction, strict=False).any()


def cancels_when_whitened(evidence: Evidence) -> bool:
    """Whether the gradients cancel in every direction, however flat, as far as f can show."""
    direction, point = evidence.best(), evidence.point
    if evidence.tol is not None or direction.gap > evidence.slack:
        return False
    if (whitening := Whitening.at(point, direction.weights)) is None:
        return False
    left = float(np.linalg.norm(to_array(direction.gradient) @ whitening.basis))
    fraction = min(_WHITENED_MULTIPLE * max(point.roundoff, FINEST) ** 0.5, _MOST_WHITENED)
    return left <= fraction * math.sqrt(np.count_nonzero(direction.weights))


def is_stationary(evidence: Evidence) -> bool:
    """After a search has found no descent: is that because the point is stationary?

    A smooth function with curvature L is within ‖g‖²/2L of its least value along g. A hidden
    kink or a wrong gradient stops a search too, but leaves ‖g‖ far above that bound.
    """
    direction, slack = evidence.best(), evidence.slack
    if evidence.tol is not None or direction.gap > slack:
        return False
    slope = evidence.slope()
    left = norm(slope.excess)
    return not left or left / 2 <= slack * (norm(slope.change) / slope.length / left)


def unexplained(evidence: Evidence) -> Tensor:
    """Return the entries whose slope is no mere error of position. Only trials can judge them.

    A norm of g sees only the parameters in the smallest units, and a curvature may hold at one
    point alone. But near a minimum, a short step changes each entry of g by more than is left of
    it. That test compares an entry only with itself, and so needs no unit.

    The step may not have been short for all. By Cauchy and Schwarz, entry j has a curvature of at
    least Δgⱼ²/rise, and so its gain is at most gⱼ² · rise/Δgⱼ². That must be small too.
    """
    point, slope = evidence.point, evidence.slope()
    small = math.sqrt(point.roundoff) * evidence.size
    shortness = math.sqrt(small / slope.rise) if slope.rise > small else 1.0
    entries = slope.excess.abs() > shortness * slope.change.abs()
    return entries if point.box is None else entries & ~point.box.blocks(point.x, slope.excess)


def present_sizes(evidence: Evidence) -> Tensor | None:
    """Return the parameters' present sizes, if their former ones rule the verdict.

    That is as it should be where f vanishes with them. But from a far start, a small entry
    with a steep slope can hide all that f has left to gain.
    """
    point, peaks, direction = evidence.point, evidence.peak_sizes, evidence.directions[0]
    fraction = point.roundoff**0.25
    if not evidence.scale(direction, 0.0, fraction) > evidence.scale(direction, 1.0, 0.0):
        return None
    if point.plan.ends_early and has_vanished(evidence):
        # Half of the digits at the present sizes confirm that.
        change = float(evidence.directions[-1].magnitude @ point.x.abs())
        if point.value <= math.sqrt(point.roundoff) * change:
            return None
    shrunk = point.x.abs() < fraction * peaks
    if point.at(point.x * ~shrunk).value == 0:
        return None
    narrower = torch.where(shrunk, point.x.abs(), peaks)
    return None if torch.equal(narrower, peaks) else narrower
