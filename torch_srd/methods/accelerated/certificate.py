"""When rounding ends a search, and whether the point then counts as stationary."""

from __future__ import annotations

import math

import numpy as np
import torch
from torch import Tensor

from ...metrics.whitening import Whitening
from ...pieces.evaluation import in_blocks, norm, to_array
from ...pieces.memory import room_like
from ...problem.point import Point
from ...subproblems.direction import Direction

# Without a tolerance, decreases below this share of the objective are not worth a step.
_FINEST = 1e-14
# A slope that gains nothing over this many times the parameters' size is none.
_FARTHEST = 1e12
# A smooth f leaves a few times the root of that in its gradient.
_WHITENED_MULTIPLE, _MOST_WHITENED = 5, 3e-4


def grow_reach(reach: Tensor | None, point: Point) -> Tensor:
    """Track the largest magnitude that each parameter has had: the scale of a minimiser at 0."""
    if point.is_small and reach is not None:
        pairs = zip(point.x.tolist(), reach.tolist())
        if all(-most <= entry <= most for entry, most in pairs):
            return reach
    sizes = torch.abs(point.x, out=room_like(point.x))
    return sizes if reach is None else sizes.clamp_(min=reach)


class Certificate:
    """Collects the directions found at one point, and judges the best of them."""

    def __init__(self, point: Point, reach: Tensor, tol: float | None) -> None:
        self._point, self._reach, self._tol = point, reach, tol
        self.directions: list[Direction] = []
        #: The smallest decrease of f that can be told from rounding.
        self.resolution = 0.0

    def note(self, direction: Direction) -> bool:
        """Record a direction whose gradients are all exact. Return whether it meets `tol`."""
        if not self.directions:
            roundoff = self._point.roundoff
            share = max(roundoff, _FINEST) if self._tol is None else roundoff
            self.resolution = share * self._scale(direction, 1.0, math.sqrt(roundoff))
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
        return self._point.roundoff**0.75 * self._scale(self.directions[-1], 0.0, 1.0)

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
        share = min(_WHITENED_MULTIPLE * max(point.roundoff, _FINEST) ** 0.5, _MOST_WHITENED)
        return left <= share * math.sqrt(np.count_nonzero(direction.weights))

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
        if left * _FARTHEST * max(norm(self._reach), 1.0) <= self.resolution:
            return True
        return left / 2 <= slack * (self._curvature(direction, excess / left) / left)

    def narrower_reach(self) -> Tensor | None:
        """Return the parameters' present sizes, if their former ones rule the verdict.

        That is as it should be where f vanishes with them. But from a far start, a small entry
        with a steep slope can hide all that f has left to gain.
        """
        point, direction, share = self._point, self.directions[0], self._point.roundoff**0.25
        if not self._scale(direction, 0.0, share) > self._scale(direction, 1.0, 0.0):
            return None
        shrunk = point.x.abs() < share * self._reach
        if point.at(point.x * ~shrunk).value == 0:
            return None
        narrower = torch.where(shrunk, point.x.abs(), self._reach)
        return None if torch.equal(narrower, self._reach) else narrower

    def _uncancelled(self, direction: Direction, share: float) -> Tensor:
        """Return what is left of each entry of g beyond that share of the terms that made it."""
        magnitude, gradient, reach = direction.magnitude, direction.gradient, self._reach
        # The QP leaves stray weights at the rounding level of float64. That a tiny entry is steep
        # says nothing of what they add to a large one.
        in_own_units = torch.where(reach > 0, (magnitude * reach).max() / reach, math.inf)
        limit = share * magnitude + 1e-15 * in_own_units.clamp_(max=magnitude.max())
        return gradient - gradient.clamp(-limit, limit)

    def _scale(self, direction: Direction, of_x: float, of_reach: float) -> float:
        """The size of the terms in f, plus what a change of x by these shares does to them."""
        if self._point.is_small:
            rows = zip(direction.magnitude.tolist(), self._point.x.tolist(), self._reach.tolist())
            changes = [size * (of_x * abs(x) + of_reach * reach) for size, x, reach in rows]
            return self._terms(direction) + math.hypot(*changes)
        blocks = in_blocks(direction.magnitude, self._point.x, self._reach)
        change = math.hypot(
            *(
                direction.norm_beside((reach * of_reach).add_(x.abs(), alpha=of_x).mul_(magnitude))
                for magnitude, x, reach in blocks
            )
        )
        return self._terms(direction) + change

    def _terms(self, direction: Direction) -> float:
        terms = float(np.abs(direction.weights).dot(np.abs(self._point.values)))
        return max(terms, abs(self._point.value))

    def _curvature(self, direction: Direction, unit: Tensor) -> float:
        """Measure L along `unit`, over a distance long enough that a kink looks flat."""
        point = self._point
        length = point.roundoff**0.25 * (float(self._reach @ unit.abs()) or 1.0)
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
        own = point.evaluation.own_count
        weights = np.concatenate([probe.maximiser[:own], weights[own:]])
    return probe.gradients(weights[None])[0] - direction.gradient
