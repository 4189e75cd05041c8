"""What a step has found out about the point where it began, and how finely f is known there."""

from __future__ import annotations

import enum
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...models.direction import Direction
from ...plan import Method
from ...problem.point import Point
from ...tensors import in_blocks, norm, output_buffer

# Without a tolerance, decreases below this fraction of the objective are not worth a step.
FINEST = 1e-14
# A slope that gains nothing over this many times the parameters' size is none.
_FARTHEST = 1e12
_STRAY = 1e-13  # No stray weight is above this fraction of the largest.
_WITH_ROWS = 6  # So many directions keep their bundles. Most steps have fewer.


class Doubt(enum.Enum):
    """A finding that rules out convergence, however small the gradient is."""

    #: Every learning rate is 0.
    FROZEN = enum.auto()
    #: Among kinks inside the pieces, many steps have gained next to nothing.
    IDLE = enum.auto()
    #: The dtype has too few digits to find the minimum.
    IMPRECISE = enum.auto()
    #: Some parameter has a slope that neither turns nor gains.
    UNEXPLAINED_SLOPE = enum.auto()
    #: The entries held at their bounds, the penalty or the ties of a `Min` did not settle.
    UNSETTLED = enum.auto()
    #: Every step ends on a bound at which the slope is infinite.
    STEEP_BOUND = enum.auto()
    #: The constraints hold to rounding, but not to the tolerance.
    VIOLATED = enum.auto()
    #: They do not hold, and no trial meets them better.
    IRREDUCIBLE_VIOLATION = enum.auto()


@dataclass(frozen=True)
class Residuals:
    """Those that f is a norm of, and then the constraints' violations."""

    errors: np.ndarray
    #: About how much each changes if the parameters do so by their own size.
    sensitivities: np.ndarray


@dataclass(frozen=True)
class Slope:
    """What is left of a direction's gradient, and how g changes over a short step along that."""

    direction: Direction
    excess: Tensor
    #: It is zero if f is not finite there.
    change: Tensor
    length: float
    #: The step times the change, which is twice what the curvature adds to f.
    rise: float = 0.0


class Evidence:
    """`peak_sizes` has the largest magnitude of each parameter: the scale of a minimiser at 0."""

    def __init__(self, point: Point, peak_sizes: Tensor, tol: float | None) -> None:
        self.point, self.peak_sizes, self.tol = point, peak_sizes, tol
        self.doubts: set[Doubt] = set()
        self._piece_sizes = _sizes_in_f(point)
        self.forget()

    def forget(self) -> None:
        """Drop what a method has noted, since the next one has other scales."""
        #: Those whose gradients were all taken at this point.
        self.directions: list[Direction] = []
        #: The smallest decrease of f that can be told from rounding.
        self.resolution = 0.0
        #: Whether one of the directions meets the user's tolerance.
        self.within_tolerance = False
        #: The most that an undamped step with the exact Hessian predicts.
        self.newton_decrease = math.inf
        self.residuals: Residuals | None = None
        #: Whether f itself has been searched, and whether every probe has been made.
        self.is_searched = self.is_probed = False
        #: Whether the gradients cancel in every direction.
        self.cancels_everywhere = False
        self._slope: Slope | None = None
        self._size = 0.0

    def note(self, direction: Direction) -> bool:
        """Record a direction. Return whether it meets the tolerance."""
        point, tol = self.point, self.tol
        if not self.directions:
            roundoff = point.roundoff
            fraction = max(roundoff, FINEST) if tol is None else roundoff
            self.resolution = fraction * self.scale(direction, 1.0, math.sqrt(roundoff))
        self.directions.append(direction)
        if len(self.directions) > _WITH_ROWS and not point.is_small:
            old = self.directions[-1 - _WITH_ROWS]
            if old.rows is not direction.rows:
                self.directions[-1 - _WITH_ROWS] = old.without_rows()
        self._size = 0.0
        if tol is None or not max(direction.gap, direction.stationarity) <= tol:
            return False
        # A penalty answers for its own constraints.
        met = point.function.restricted or point.evaluation.violations.max(initial=0.0) <= tol
        self.within_tolerance |= met
        return met

    def best(self) -> Direction:
        """Return the smallest gradient among the directions whose gap is negligible."""
        if len(self.directions) == 1:
            return self.directions[0]
        slack = max(self.slack, self.tol or 0.0)
        return min(self.directions, key=lambda d: (max(d.gap, slack), d.stationarity))

    def reported(self) -> Direction:
        """Return the smallest gap among the directions that are about as good as the best."""
        if self.within_tolerance or len(self.directions) == 1:
            return self.directions[-1]
        best = self.best()
        close = (d for d in self.directions if d.stationarity <= 2 * best.stationarity)
        gap_first = lambda d: (max(d.gap, self.resolution), d.stationarity)
        return best if self.tol is not None else min(close, key=gap_first, default=best)

    @property
    def slack(self) -> float:
        """How far f may be above its least value nearby, when a search can do no more."""
        return self.point.roundoff**0.75 * self.size

    @property
    def size(self) -> float:
        """The size of f's terms, and of their change as the parameters go back to their peaks."""
        self._size = self._size or self.scale(self.directions[-1], 0.0, 1.0)
        return self._size

    def terms(self, direction: Direction) -> float:
        """Return the size of the terms in f."""
        return max(float(np.abs(direction.weights).dot(self._piece_sizes)), abs(self.point.value))

    def scale(self, direction: Direction, of_x: float, of_peak: float) -> float:
        """The size of the terms in f, plus what a change of x by these fractions does to them."""
        x, peaks = self.point.x, self.peak_sizes
        if self.point.is_small:
            rows = zip(direction.magnitude.tolist(), x.tolist(), peaks.tolist())
            changes = [size * (of_x * abs(entry) + of_peak * peak) for size, entry, peak in rows]
            return self.terms(direction) + math.hypot(*changes)
        single = len(direction.rows) == 1 and direction.mass is None and direction.mix[0] == 1
        # One row is its own magnitude but for signs, which the norm ignores.
        blocks = in_blocks(direction.rows[0] if single else direction.magnitude, x, peaks)
        parts = (
            (peak * of_peak).add_(entries.abs(), alpha=of_x).mul_(magnitude)
            for magnitude, entries, peak in blocks
        )
        return self.terms(direction) + math.hypot(*map(direction.norm_beside, parts))

    def uncancelled(self, direction: Direction, fraction: float, strict: bool = True) -> Tensor:
        """Return what is left of each entry of g beyond that fraction of the terms that made it.

        An entry near 0 shows no size of its own. Unless `strict`, it takes that of the others.
        """
        # On few entries, a call into torch would cost more than all the arithmetic.
        library: Any = np if self.point.is_small else torch
        view: Any = Tensor.numpy if self.point.is_small else lambda vector: vector
        magnitude, gradient = view(direction.magnitude), view(direction.gradient)
        peaks = view(self.peak_sizes)
        # The QP leaves stray weights at the rounding level of float64. That a tiny entry is steep
        # says nothing of what they add to a large one.
        with np.errstate(all="ignore"):
            in_own_units = library.where(peaks > 0, (magnitude * peaks).max() / peaks, math.inf)
            stray = 1e-15 * library.minimum(in_own_units, magnitude.max())
            if strict:
                stray = library.minimum(stray, _STRAY * view(direction.unweighted_magnitude))
            limit = fraction * magnitude + stray
            excess = gradient - library.minimum(library.maximum(gradient, -limit), limit)
        return torch.from_numpy(excess) if self.point.is_small else excess

    def slope(self) -> Slope:
        """Measure the best direction's, over a distance long enough that a kink looks flat."""
        direction = self.best()
        if self._slope is None or self._slope.direction is not direction:
            self._slope = self._measured(direction)
        return self._slope

    def _measured(self, direction: Direction) -> Slope:
        roundoff = self.point.roundoff
        excess = self.uncancelled(direction, math.sqrt(roundoff))
        left, nothing = norm(excess), torch.zeros_like(excess)
        if not left or left * _FARTHEST * max(norm(self.peak_sizes), 1.0) <= self.resolution:
            return Slope(direction, nothing, nothing, 1.0)
        unit = excess / left
        length = roundoff**0.25 * (float(self.peak_sizes @ unit.abs()) or 1.0)
        for shift in (-length, length, -length / 100):
            change = gradient_change(self.point, direction, shift * unit)
            if change is not None and math.isfinite(norm(change) / abs(shift)):
                return Slope(
                    direction, excess, change, abs(shift), abs(shift * float(unit @ change))
                )
        return Slope(direction, excess, nothing, length)


def _sizes_in_f(point: Point) -> np.ndarray:
    """An inequality that holds is no term of f, whatever multiplier a long step gives it."""
    sizes, evaluation = np.abs(point.values), point.evaluation
    if len(point.objective.penalty_parameters):
        rows = sizes[evaluation.piece_count : len(evaluation.values)]
        holds = evaluation.values[evaluation.piece_count :] < 0
        rows[holds & ~(evaluation.equal | evaluation.inside_limits)] = 0
    return sizes


def updated_peak_sizes(peak_sizes: Tensor | None, point: Point) -> Tensor:
    if point.is_small and peak_sizes is not None:
        pairs = zip(point.x.tolist(), peak_sizes.tolist())
        if all(-most <= entry <= most for entry, most in pairs):
            return peak_sizes
    elif Method.PROBES not in point.plan.methods:
        # Nothing will need them one by one.
        return torch.linalg.vector_norm(point.x, math.inf).expand(len(point.x))
    sizes = torch.abs(point.x, out=output_buffer(point.x))
    return sizes if peak_sizes is None else sizes.clamp_(min=peak_sizes)


def gradient_change(point: Point, direction: Direction, shift: Tensor) -> Tensor | None:
    """Return how the direction's gradient changes over `shift`, unless f is not finite there."""
    probe = point.at(point.x + shift)
    if not math.isfinite(probe.value):
        return None
    weights = direction.weights
    if not point.objective.polytope:
        # A curved h bends f as well, through its weights. A constraint's jump is no curvature.
        count = point.evaluation.piece_count
        weights = np.concatenate([probe.maximiser[:count], weights[count:]])
    return probe.gradients(weights[None])[0] - direction.gradient
