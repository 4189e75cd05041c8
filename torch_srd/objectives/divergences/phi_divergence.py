"""Distributional robustness in a divergence of the user's own."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from ...tensors import FLOAT64_EPS
from .base import Divergence, WorstCase, average, centred, probabilities
from .edge import on_the_edge
from .table import FLOOR, ConvexFunction, SlopeTable

# The table's rows. They are one and the same unless the ball and the penalty differ.
_BALL, _PENALTY = 0, -1
# A second derivative is read off the table over this fraction of the ratio.
_NEARBY = 1e-3
_MAX_STEPS = 200  # Bisection alone reaches rounding in fewer.


def _checked(name: str, function: Callable[[Tensor], Tensor]) -> Callable[[Tensor], Tensor]:
    ConvexFunction(name, function).check(1024.0)
    return function


class PhiDivergence(Divergence):
    """max of y·c − penalty · mean ψ(m·yᵢ) over the simplex, with mean φ(m·yᵢ) ≤ radius.

    Give `radius`, `penalty` or both. `phi`, and `psi`, which defaults to it, are convex elementwise
    torch functions of t ≥ 0 that vanish at 1. They may have kinks and flat parts, be undefined at
    0, and be infinite outside an interval. They must not change later, as their slopes are
    tabulated once, and the objective can be pickled only if they can.

    The weights are feasible and attain the value to rounding, which fixes them to about 1e-7.

        total_variation = PhiDivergence(lambda t: (t - 1).abs() / 2, radius=0.1)
    """

    _checks = {
        **Divergence._checks,
        "phi": lambda phi: _checked("phi", phi),
        "psi": lambda psi: None if psi is None else _checked("psi", psi),
    }

    def __init__(
        self,
        phi: Callable[[Tensor], Tensor],
        radius: float | None = None,
        penalty: float | None = None,
        *,
        psi: Callable[[Tensor], Tensor] | None = None,
    ) -> None:
        super().__init__(radius, penalty)
        if psi is not None and penalty is None:
            raise ValueError("psi shapes the penalty, but there is none. Add penalty=1.0, say.")
        self.phi, self.psi = phi, psi

    def _forget(self) -> None:
        self._tables: dict[int, SlopeTable] = {}

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_tables": {}}

    def _arguments(self) -> list[str]:
        phi, psi = (getattr(f, "__name__", repr(f)) for f in (self.phi, self.psi))
        return [phi, *super()._arguments(), *([] if self.psi is None else [f"psi={psi}"])]

    def _functions(self) -> list[ConvexFunction]:
        phi = ConvexFunction("phi", self.phi)
        return [phi] if self.psi is None else [phi, ConvexFunction("psi", self.psi)]

    def _counted_term(self, counts: np.ndarray) -> WorstCase:
        table = self._table(math.ceil(len(counts) / counts.min()))
        return _PhiTerm(counts, self.radius, self.strength, table)

    def _table(self, most: int) -> SlopeTable:
        """Return a table for ratios up to `most`. Rounding that up lets batches share one."""
        largest = 16 ** math.ceil(most.bit_length() / 4)
        if largest not in self._tables:
            functions = self._functions()
            # A function that is not in use must not confine the weights to its domain.
            if self.radius is None:
                functions = functions[-1:]
            elif not self.strength:
                functions = functions[:1]
            table = SlopeTable(functions, float(largest))
            if self.radius == 0:
                table.restrict_to_zeros(_BALL)
            self._tables[largest] = table
        return self._tables[largest]


class _PhiTerm(WorstCase):
    def __init__(
        self, counts: np.ndarray, radius: float | None, strength: float | None, table: SlopeTable
    ) -> None:
        super().__init__(counts, radius, strength)
        self._table = table

    def _divergence(self, ratios: np.ndarray) -> float:
        return self._table.divergence(_PENALTY, ratios, self.counts)

    def _distance(self, weights: np.ndarray) -> float:
        table, ratios = self._table, self._ratios(weights)
        outside = ratios.max() > table.nodes[-1] or ratios.min() < table.nodes[0] - 2 * FLOOR
        if outside or not (table.allows_zero or ratios.all()):
            return math.inf
        return table.divergence(_BALL, ratios, self.counts)

    def _weight_slopes(self, pieces: np.ndarray, weights: np.ndarray) -> np.ndarray:
        table, ratios = self._table, self._ratios(weights)
        nodes, slopes = table.nodes, np.zeros(len(pieces))
        free = (ratios > nodes[0] * (1 + _NEARBY)) & (ratios < nodes[-1] * (1 - _NEARBY))
        if np.count_nonzero(free) <= len(table.slopes):
            return slopes
        at = lambda points: np.array([np.interp(points, nodes, row) for row in table.slopes])
        # The free pieces are a threshold plus the multipliers times the functions' slopes.
        ratios, levels = ratios[free], at(ratios[free])
        levels -= levels.mean(axis=1, keepdims=True)
        multipliers = np.linalg.lstsq(levels.T, pieces[free] - pieces[free].mean(), rcond=None)[0]
        rises = multipliers @ (at(ratios * (1 + _NEARBY)) - at(ratios * (1 - _NEARBY)))
        slopes[free] = 2 * _NEARBY * ratios / (len(pieces) * rises)
        return slopes * self.counts

    def _solve(self, pieces: np.ndarray, strength: float) -> tuple[float, np.ndarray]:
        count, counts = len(pieces), self.counts
        if self.radius is None and not strength:
            tied = counts * (pieces == pieces.max())
            return float(pieces.max()), tied / tied.sum()
        table = self._table
        order = np.argsort(pieces)  # sorted queries make the table look-ups local
        problem = _Problem(table, pieces[order], counts[order], strength)
        ratios = problem.within(self.radius) if self.radius else problem.ratios(0.0)
        gain = problem.gain(ratios)
        if gain <= 0:  # a huge penalty magnifies the rounding of ratios next to 1
            return problem.mean, probabilities(counts)
        weights = np.empty(count)
        weights[order] = ratios * probabilities(counts)[order]
        if table.allows_zero:
            weights[weights <= 2 * FLOOR * probabilities(counts)] = 0.0
        return problem.mean + gain, weights


class _Problem:
    """The maximisation over the ratios t = m·y, for one ascending vector of pieces.

    Given multipliers for the ball and for mean t = 1, each ratio is where the slope of
    penalty·ψ + multiplier·φ equals cᵢ − threshold. Two nested searches find the two.
    """

    def __init__(
        self, table: SlopeTable, pieces: np.ndarray, counts: np.ndarray, strength: float
    ) -> None:
        self.table, self.counts, self.strength = table, counts, strength
        self.mean, self.deviations = centred(pieces, counts)
        self.shifted = pieces - pieces[-1]
        self.size = average(np.abs(self.deviations), counts)
        self.tolerance = FLOAT64_EPS / 8 * self.size

    def gain(self, ratios: np.ndarray) -> float:
        """Return y·c − p(y), less the mean piece."""
        gain = average((ratios - 1) * self.deviations, self.counts)
        if self.strength:
            gain -= self.strength * self.table.divergence(_PENALTY, ratios, self.counts)
        return gain

    def within(self, radius: float) -> np.ndarray:
        """Return the best ratios in the ball."""
        if (quick := on_the_edge(self.table, self.deviations, self.counts, radius)) is not None:
            ratios, ball_multiplier = quick
            if ball_multiplier >= self.strength:
                return ratios

        def attempt(multiplier: float) -> _Trial:
            ratios = self.ratios(multiplier)
            excess = self.table.divergence(_BALL, ratios, self.counts) - radius
            return _Trial(multiplier, excess, ratios, self.gain(ratios))

        outside = attempt(0.0)
        if outside.excess <= 0:
            return outside.ratios
        # Uniform weights are strictly feasible, which bounds the multiplier.
        bound = float(self.deviations[-1]) / radius
        inside = attempt(min(self.size / math.sqrt(radius), bound))
        while inside.excess > 0:
            if inside.multiplier > bound:  # the radius is below the rounding error of φ
                return 1 + (inside.ratios - 1) * (radius / (radius + inside.excess))
            outside, inside = inside, attempt(4 * inside.multiplier)
        while not outside.multiplier and -inside.excess * inside.multiplier > self.tolerance:
            trial = attempt(inside.multiplier / 4)
            outside, inside = (trial, inside) if trial.excess > 0 else (outside, trial)
        return _meet_constraint(attempt, inside, outside, self.tolerance)

    def ratios(self, multiplier: float) -> np.ndarray:
        """Return the best ratios of mean 1, with `multiplier` for the ball."""
        nodes, count = self.table.nodes, len(self.shifted)
        if nodes[0] == 1 or nodes[-1] == 1:
            return np.ones(count)
        slopes, scale, flats = self._slopes(multiplier)
        pieces = self.shifted / scale

        def attempt(threshold: float) -> _Trial:
            ratios = np.interp(pieces - threshold, slopes, nodes)
            return _Trial(threshold, float(((ratios - 1) * self.counts).sum()) / count, ratios)

        # Below this threshold, the few largest pieces would take all the weight by themselves.
        few = int(self.counts[::-1].cumsum().searchsorted(count / nodes[-1])) + 1
        saturated = pieces[-min(few, count)] - slopes[-1]
        low = attempt(float(max(pieces[0], saturated)) * (1 + 1e-9) - 1e-200)
        high = attempt(1e-200)
        if len(flats):
            # The total jumps wherever a piece meets a flat part, so bisect over those places first.
            jumps = (pieces[:, None] - slopes[flats]).ravel()
            blur = (
                2 * FLOAT64_EPS * (np.abs(pieces)[:, None] + np.abs(slopes[flats])).ravel() + 1e-200
            )
            stops = np.sort(np.concatenate([jumps - blur, jumps + blur]))
            stops = stops[(stops > low.multiplier) & (stops < high.multiplier)]
            while len(stops) and low.excess > 0 > high.excess:
                half = len(stops) // 2
                trial = attempt(float(stops[half]))
                if trial.excess > 0:
                    low, stops = trial, stops[half + 1 :]
                else:
                    high, stops = trial, stops[:half]
        if low.excess <= 0 or high.excess >= 0:
            return min(low, high, key=lambda trial: abs(trial.excess)).ratios
        return _meet_constraint(attempt, low, high, self.tolerance / scale)

    def _slopes(self, multiplier: float) -> tuple[np.ndarray, float, np.ndarray]:
        """Return the slopes of penalty·ψ + multiplier·φ over a scale, the scale, and the flats."""
        table, total = self.table, self.strength + multiplier
        if not total:
            return np.zeros(len(table.nodes)), 1.0, np.zeros(1, dtype=int)
        if len(table.slopes) == 1 or not (self.strength and multiplier):
            row = _BALL if multiplier else _PENALTY
            return table.slopes[row], total, table.flats(row)
        slopes = table.slopes[_BALL] * (multiplier / self.strength)
        slopes += table.slopes[_PENALTY]
        return slopes, self.strength, table.flats(_BALL, _PENALTY)


class _Trial(NamedTuple):
    """The ratios that maximise the Lagrangian, gain − multiplier·excess, at one multiplier."""

    multiplier: float
    excess: float
    ratios: np.ndarray
    gain: float | None = None


def _meet_constraint(
    attempt: Callable[[float], _Trial], new: _Trial, far: _Trial, tolerance: float
) -> np.ndarray:
    """Return ratios within `tolerance` of optimal, given trials with excesses of opposite sign.

    The excess jumps where the maximiser is not unique, and then has no root. So the result mixes
    the two ends of the bracket, which by convexity is always feasible.
    """
    old = None
    for _ in range(_MAX_STEPS):
        width = far.multiplier - new.multiplier
        fraction = new.excess / (new.excess - far.excess)
        if abs(width * fraction * far.excess) <= tolerance:  # a bound on the duality gap
            break
        step = 0.5
        if new.gain is not None and far.gain is not None:
            gain = new.gain + fraction * (far.gain - new.gain)
            dual = min(
                new.gain - new.multiplier * new.excess, far.gain - far.multiplier * far.excess
            )
            if abs(dual - gain) <= tolerance + 2 * FLOAT64_EPS * abs(gain):
                break
            # The dual's two tangents cross at its kink, if it has just one in the bracket.
            crossing = (far.gain - new.gain) / (far.excess - new.excess)
            if 0 < (crossing - new.multiplier) / width < 1:
                step = (crossing - new.multiplier) / width
        if old is not None:
            step = _interpolate(new, far, old) or step
        margin = 2 * FLOAT64_EPS * max(abs(new.multiplier), abs(far.multiplier)) / abs(width)
        if margin >= 0.5:
            break
        trial = attempt(new.multiplier + min(max(step, margin), 1 - margin) * width)
        if trial.excess == 0:
            return trial.ratios
        old, far = (new, far) if (trial.excess > 0) == (new.excess > 0) else (far, new)
        new = trial
    if abs(new.excess) > abs(far.excess):
        new, far = far, new
    return new.ratios + new.excess / (new.excess - far.excess) * (far.ratios - new.ratios)


def _interpolate(new: _Trial, far: _Trial, old: _Trial) -> float | None:
    """Return the inverse quadratic step towards `far`, if Chandrupatla's test finds it safe."""
    position = (new.multiplier - far.multiplier) / (old.multiplier - far.multiplier)
    level = (new.excess - far.excess) / (old.excess - far.excess)
    if not (0 < level < 1 and level**2 < position and (1 - level) ** 2 < 1 - position):
        return None
    stretch = (old.multiplier - new.multiplier) / (far.multiplier - new.multiplier)
    a, b, c = new.excess, far.excess, old.excess
    return a / (b - a) * c / (b - c) + stretch * a / (c - a) * b / (c - b)
