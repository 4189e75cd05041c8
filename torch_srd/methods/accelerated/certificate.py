"""When rounding ends a search, and whether the point then counts as stationary."""

from __future__ import annotations

import math

import numpy as np
import torch
from torch import Tensor

from ...limits import LARGE_MODEL, LOW_PRECISION
from ...metrics.whitening import Whitening
from ...problem.point import Point
from ...subproblems.direction import Direction
from ...tensors import in_blocks, norm, output_buffer, to_array

# Without a tolerance, decreases below this fraction of the objective are not worth a step.
_FINEST = 1e-14
# A slope that gains nothing over this many times the parameters' size is none.
_FARTHEST = 1e12
_HUGE = 1e250  # A resolution this coarse means that f is unbounded.
_WHITENED_MULTIPLE = 5  # A smooth f leaves a few times √rounding in its whitened gradient.
_MOST_WHITENED = 3e-4  # In float32 that alone would be too lax.


def update_peak_sizes(peak_sizes: Tensor | None, point: Point) -> Tensor:
    """Track the largest magnitude that each parameter has had: the scale of a minimiser at 0."""
    if len(point.x) >= LARGE_MODEL and point.is_network:
        # It gets no verdict that would need them one by one.
        return torch.linalg.vector_norm(point.x, math.inf).expand(len(point.x))
    if point.is_small and peak_sizes is not None:
        pairs = zip(point.x.tolist(), peak_sizes.tolist())
        if all(-most <= entry <= most for entry, most in pairs):
            return peak_sizes
    sizes = torch.abs(point.x, out=output_buffer(point.x))
    return sizes if peak_sizes is None else sizes.clamp_(min=peak_sizes)


class Certificate:
    """Collects the directions found at one point, and judges the best of them."""

    def __init__(self, point: Point, peak_sizes: Tensor, tol: float | None) -> None:
        self._point, self._peak_sizes, self._tol = point, peak_sizes, tol
        self.directions: list[Direction] = []
        #: The smallest decrease of f that can be told from rounding.
        self.resolution = 0.0

    def note(self, direction: Direction) -> bool:
        """Record a direction whose gradients are all exact. Return whether it meets `tol`."""
        if not self.directions:
            roundoff = self._point.roundoff
            fraction = max(roundoff, _FINEST) if self._tol is None else roundoff
            self.resolution = fraction * self._scale(direction, 1.0, math.sqrt(roundoff))
        self.directions.append(direction)
        return self._tol is not None and max(direction.gap, direction.stationarity) <= self._tol

    def best(self) -> Direction:
        """Return the smallest gradient among the directions whose gap is negligible."""
        slack = max(self.slack, self._tol or 0.0)
        return min(self.directions, key=lambda d: (max(d.gap, slack), d.stationarity))

    def tightest(self) -> Direction:
        """Return the smallest gap among the directions that are about as good as that one."""
        best = self.best()
        close = (d for d in self.directions if d.stationarity <= 2 * best.stationarity)
        return best if self._tol is not None else min(close, key=self._gap_first, default=best)

    def _gap_first(self, direction: Direction) -> tuple[float, float]:
        return max(direction.gap, self.resolution), direction.stationarity

    @property
    def slack(self) -> float:
        """How far f may be above its least value nearby, when a search can do no more."""
        return self._point.roundoff**0.75 * self.size

    @property
    def size(self) -> float:
        """The size of f's terms, and of their change as the parameters go back to their peaks."""
        return self._scale(self.directions[-1], 0.0, 1.0)

    def has_vanished(self) -> bool:
        """Whether f is a norm that is zero but for rounding. In float32 that proves too little."""
        point = self._point
        precise = self._tol is None and point.roundoff < LOW_PRECISION
        if not (precise and point.objective.terms.are_residuals):
            return False
        change = float(self.directions[-1].magnitude @ self._peak_sizes)
        return point.value <= point.roundoff**0.75 * change

    @property
    def is_bounded(self) -> bool:
        """An unbounded f ends at the edge of float64, where every test of rounding passes."""
        return self.resolution < _HUGE

    def cancels(self, direction: Direction) -> bool:
        """Whether the gradients cancel in every coordinate, as at a vertex, to rounding."""
        if self._tol is not None or direction.gap > self.resolution:
            return False
        return not self._uncancelled(direction, max(4 * self._point.roundoff, 1e-13)).any()

    @property
    def terms(self) -> float:
        """The size of the terms in f."""
        return self._terms(self.best())

    def cancels_when_whitened(self) -> bool:
        """Whether the gradients cancel in every direction, however flat, as far as f can show."""
        direction, point = self.best(), self._point
        if self._tol is not None or direction.gap > self.slack:
            return False
        if (whitening := Whitening.at(point, direction.weights)) is None:
            return False
        left = float(np.linalg.norm(to_array(direction.gradient) @ whitening.basis))
        fraction = min(_WHITENED_MULTIPLE * max(point.roundoff, _FINEST) ** 0.5, _MOST_WHITENED)
        return left <= fraction * math.sqrt(np.count_nonzero(direction.weights))

    def holds(self) -> bool:
        """After a search has found no descent: is that because the point is stationary?

        A smooth function with curvature L is within ‖g‖²/2L of its least value along g. A hidden
        kink or a wrong gradient stops a search too, but leaves ‖g‖ far above that bound.
        """
        direction, slack = self.best(), self.slack
        if self._tol is not None or direction.gap > slack:
            return False
        excess = self._uncancelled(direction, math.sqrt(self._point.roundoff))
        left = norm(excess)
        if left * _FARTHEST * max(norm(self._peak_sizes), 1.0) <= self.resolution:
            return True
        return left / 2 <= slack * (self._curvature(direction, excess / left) / left)

    def smaller_peak_sizes(self) -> Tensor | None:
        """Return the parameters' present sizes, if their former ones rule the verdict.

        That is as it should be where f vanishes with them. But from a far start, a small entry
        with a steep slope can hide all that f has left to gain.
        """
        point, direction, fraction = self._point, self.directions[0], self._point.roundoff**0.25
        if not self._scale(direction, 0.0, fraction) > self._scale(direction, 1.0, 0.0):
            return None
        if not point.is_small and self.has_vanished():
            # Half of the digits at the present sizes confirm that.
            change = float(self.directions[-1].magnitude @ point.x.abs())
            if point.value <= math.sqrt(point.roundoff) * change:
                return None
        shrunk = point.x.abs() < fraction * self._peak_sizes
        if point.at(point.x * ~shrunk).value == 0:
            return None
        narrower = torch.where(shrunk, point.x.abs(), self._peak_sizes)
        return None if torch.equal(narrower, self._peak_sizes) else narrower

    def _uncancelled(self, direction: Direction, fraction: float) -> Tensor:
        """Return what is left of each entry of g beyond that fraction of the terms that made it."""
        magnitude, gradient, peak_sizes = direction.magnitude, direction.gradient, self._peak_sizes
        # The QP leaves stray weights at the rounding level of float64. That a tiny entry is steep
        # says nothing of what they add to a large one.
        in_own_units = torch.where(
            peak_sizes > 0, (magnitude * peak_sizes).max() / peak_sizes, math.inf
        )
        limit = fraction * magnitude + 1e-15 * in_own_units.clamp_(max=magnitude.max())
        return gradient - gradient.clamp(-limit, limit)

    def _scale(self, direction: Direction, of_x: float, of_peak: float) -> float:
        """The size of the terms in f, plus what a change of x by these fractions does to them."""
        if self._point.is_small:
            rows = zip(
                direction.magnitude.tolist(), self._point.x.tolist(), self._peak_sizes.tolist()
            )
            changes = [
                size * (of_x * abs(x) + of_peak * peak_sizes) for size, x, peak_sizes in rows
            ]
            return self._terms(direction) + math.hypot(*changes)
        single = len(direction.rows) == 1 and direction.mass is None and direction.mix[0] == 1
        # One row is its own magnitude but for signs, which the norm ignores.
        blocks = in_blocks(
            direction.rows[0] if single else direction.magnitude, self._point.x, self._peak_sizes
        )
        change = math.hypot(
            *(
                direction.norm_beside(
                    (peak_sizes * of_peak).add_(x.abs(), alpha=of_x).mul_(magnitude)
                )
                for magnitude, x, peak_sizes in blocks
            )
        )
        return self._terms(direction) + change

    def _terms(self, direction: Direction) -> float:
        terms = float(np.abs(direction.weights).dot(np.abs(self._point.values)))
        return max(terms, abs(self._point.value))

    def _curvature(self, direction: Direction, unit: Tensor) -> float:
        """Measure L along `unit`, over a distance long enough that a kink looks flat."""
        point = self._point
        length = point.roundoff**0.25 * (float(self._peak_sizes @ unit.abs()) or 1.0)
        for shift in (-length, length, -length / 100):
            change = gradient_change(point, direction, shift * unit)
            if change is not None and math.isfinite(curvature := norm(change) / abs(shift)):
                return curvature
        return 0.0


def gradient_change(point: Point, direction: Direction, shift: Tensor) -> Tensor | None:
    """Return how the direction's gradient changes over `shift`, unless f is not finite there."""
    probe = point.at(point.x + shift)
    if not math.isfinite(probe.value):
        return None
    weights = direction.weights
    if not point.objective.weight_set:
        # A curved h bends f as well, through its weights. A constraint's jump is no curvature.
        count = point.evaluation.piece_count
        weights = np.concatenate([probe.maximiser[:count], weights[count:]])
    return probe.gradients(weights[None])[0] - direction.gradient
