"""A user's convex functions of the ratio t = m·y, with their slopes tabulated for inversion."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ...tensors import FLOAT64_EPS

# Stands in for t = 0, where t·log t is NaN. A weight this small changes no sum.
FLOOR = 2.0**-100
_HUGE = 1e150  # A larger value counts as infinite, since its square would overflow.
_MAX_NODES = 1_000_000  # Bounds the table of a function that is rough everywhere.
_MAX_FLATS = 16  # Each straight stretch costs a trial in every solve.
_NEAR_ONE = 0.25  # Within this of t = 1, formulas such as t·log t − t + 1 cancel.


@dataclass(frozen=True)
class ConvexFunction:
    """An elementwise torch function, seen from NumPy, and the name of the argument it came in."""

    name: str
    function: Callable[[Tensor], Tensor]

    def __call__(self, ratios: np.ndarray) -> np.ndarray:
        return self._apply(torch.from_numpy(ratios.copy())).numpy(force=True)

    def slopes(self, ratios: np.ndarray) -> np.ndarray:
        with torch.inference_mode(False), torch.enable_grad():
            points = torch.from_numpy(ratios.copy()).requires_grad_()
            total = self._apply(points.clone()).sum()
            if not total.requires_grad:  # as for the indicator of an interval
                return np.zeros_like(ratios)
            (slopes,) = torch.autograd.grad(total, points, allow_unused=True)
        return np.zeros_like(ratios) if slopes is None else slopes.numpy().copy()

    def _apply(self, ratios: Tensor) -> Tensor:
        values = self.function(ratios)
        if not isinstance(values, Tensor) or values.shape != ratios.shape:
            got = f"shape {tuple(values.shape)}" if isinstance(values, Tensor) else type(values)
            raise TypeError(f"{self.name} must map a tensor to one of the same shape, got {got}.")
        return values.double()

    def check(self, largest: float) -> None:
        """Raise unless the function is zero at 1 and looks convex up to `largest`."""
        if not callable(self.function):
            raise TypeError(f"{self.name} must be a function of a tensor, got {self.function!r}.")
        at_one = float(self(np.ones(1))[0])
        if not abs(at_one) <= 1e-12:
            raise ValueError(f"{self.name}(1) must be 0, got {at_one!r}. Subtract that constant.")
        grid = np.geomspace(1e-6, largest, 2001)
        values = self(grid)
        inside = np.flatnonzero(np.abs(values) < _HUGE)
        if len(inside) < 3:
            return
        holes = np.flatnonzero(np.diff(inside) > 1)
        if len(holes):
            hole = grid[inside[holes[0]] + 1]
            raise ValueError(f"{self.name} must be convex, but its domain has a gap at {hole:.4g}.")
        grid, values = grid[inside], values[inside]
        widths = np.diff(grid)
        chords = np.diff(values) / widths
        noise = (1e-12 * np.abs(values[1:]) + 1e-13 * np.median(np.abs(values))) / widths
        noise += 1e-9 * np.abs(chords)
        bent = np.flatnonzero(np.diff(chords) < -noise[1:] - noise[:-1])
        if len(bent):
            where = grid[bent[len(bent) // 2] + 1]
            raise ValueError(f"{self.name} must be convex, but it bends down at t = {where:.4g}.")
        slopes = self.slopes(grid)
        wrong = np.flatnonzero((slopes[:-1] > chords + noise) | (slopes[1:] < chords - noise))
        if len(wrong):
            raise ValueError(
                f"{self.name} must be convex and differentiable by autograd, but its gradient "
                f"contradicts its values at t = {grid[wrong[0]]:.4g}. Use torch operations only."
            )


class _Antiderivative:
    """The functions near t = 1, as piecewise cubic integrals of their slopes.

    A formula such as t·log t − t + 1 cancels there, and a large penalty or a small radius magnifies
    the error. Its slope does not suffer so.
    """

    def __init__(
        self, nodes: np.ndarray, slopes: np.ndarray, sample: Callable[[np.ndarray], np.ndarray]
    ) -> None:
        cells = np.flatnonzero((nodes[1:] > 1 - _NEAR_ONE) & (nodes[:-1] < 1 + _NEAR_ONE))
        self.starts, ends = nodes[cells], nodes[cells + 1]
        left, right, widths = slopes[:, cells], slopes[:, cells + 1], ends - self.starts
        middle = np.fmin(np.fmax(sample(self.starts + widths / 2), left), right)
        # Simpson's rule, summed outwards from 1 so that small values stay accurate.
        areas = (widths * (left + 4 * middle + right) / 6).astype(np.longdouble)
        one = int(self.starts.searchsorted(1.0))
        below = -areas[:, :one][:, ::-1].cumsum(axis=1)[:, ::-1]
        above = areas[:, one:].cumsum(axis=1) - areas[:, one:]
        widths = np.maximum(widths, FLOAT64_EPS / 2)
        self.coefficients = np.stack(
            [
                np.hstack([below, above]).astype(np.float64),
                left,
                (4 * middle - 3 * left - right) / (2 * widths),
                2 * (left - 2 * middle + right) / (3 * widths**2),
            ],
            axis=2,
        )

    def __call__(self, row: int, ratios: np.ndarray) -> np.ndarray:
        cells = self.starts.searchsorted(ratios, "right") - 1
        step = ratios - self.starts[cells]
        constant, linear, quadratic, cubic = self.coefficients[row].take(cells, axis=0).T
        return constant + step * (linear + step * (quadratic + step * cubic))


class SlopeTable:
    """The slopes of some convex functions at shared nodes, over the interval where all are finite.

    Between nodes the slopes are straight to about 1e-8, and kinks are located to rounding. A ratio
    read off the table is then optimal to rounding, since the loss is of second order in its error.
    Each function is tilted to be level at t = 1, which changes no divergence, as mean t = 1.
    """

    def __init__(self, functions: Sequence[ConvexFunction], largest: float) -> None:
        self.functions = functions
        for function in functions:
            function.check(largest)
        self.offsets = [float(function(np.ones(1))[0]) for function in functions]
        self.allows_zero = not any(np.isposinf(f(np.zeros(1))[0]) for f in functions)
        self.tilts = np.zeros((len(functions), 1))
        self.nodes, self.slopes = self._tabulate(self._edge(FLOOR), self._edge(largest))
        self._near_one = _Antiderivative(self.nodes, self.slopes, self._sample)
        self._flats: dict[tuple[int, ...], np.ndarray] = {}

    def divergence(self, row: int, ratios: np.ndarray, counts: np.ndarray) -> float:
        """Return the mean of function `row`, with ratios rounded out of its domain moved back."""
        ratios = np.minimum(np.maximum(ratios, self.nodes[0]), self.nodes[-1])
        values = self.functions[row](ratios) - self.tilts[row] * (ratios - 1) - self.offsets[row]
        near = np.abs(ratios - 1) < _NEAR_ONE
        values[near] = self._near_one(row, ratios[near])
        return float((values * counts).sum()) / len(ratios)

    def restrict_to_zeros(self, row: int) -> None:
        """Keep only the interval around 1 on which function `row` vanishes."""
        keep = (self.slopes[row] == 0) | (self.nodes == 1)
        self.nodes, self.slopes = self.nodes[keep], np.ascontiguousarray(self.slopes[:, keep])

    def flats(self, *rows: int) -> np.ndarray:
        """Return a node in each of the widest stretches on which all of `rows` are straight."""
        if rows not in self._flats:
            rises = np.diff(self.slopes[list(rows)]).any(axis=0)
            starts = np.flatnonzero(np.append(True, rises))
            widths = self.nodes[np.append(starts[1:], len(self.nodes)) - 1] - self.nodes[starts]
            widest = np.argsort(-widths)[:_MAX_FLATS]
            self._flats[rows] = starts[widest[widths[widest] > 1e-6]]
        return self._flats[rows]

    def _edge(self, outer: float) -> float:
        """Return the point nearest to `outer` that is in the domain."""
        inner = 1.0
        while True:
            points = np.linspace(inner, outer, 65)
            finite = np.all([np.abs(f(points)) < _HUGE for f in self.functions], axis=0)
            if finite.all():
                return outer
            first = max(int(finite.argmin()), 1)
            if (points[first - 1], points[first]) == (inner, outer):
                return inner
            inner, outer = float(points[first - 1]), float(points[first])

    def _sample(self, ratios: np.ndarray) -> np.ndarray:
        return np.array([function.slopes(ratios) for function in self.functions]) - self.tilts

    def _tabulate(self, low: float, high: float) -> tuple[np.ndarray, np.ndarray]:
        if low > 1 - 4 * FLOAT64_EPS or high < 1 + 4 * FLOAT64_EPS:  # mean t = 1 leaves t = 1 alone
            return np.ones(2), np.zeros((len(self.functions), 2))
        near = np.geomspace(FLOAT64_EPS, 0.4, 100)
        nodes = np.concatenate([np.geomspace(low, high, 2000), 1 - near, 1 + near])
        nodes = np.unique(nodes[(nodes >= low) & (nodes <= high) & (nodes != 1)])
        # A slope may be infinite at the very end of the domain.
        nodes = np.unique(np.append(nodes, [low * (1 + FLOAT64_EPS), high * (1 - FLOAT64_EPS)]))
        slopes = self._sample(nodes)
        finite = np.isfinite(slopes).all(axis=0)
        nodes, slopes = nodes[finite], slopes[:, finite]
        # One node for each side of 1 makes the ratios exactly 1 throughout a kink there.
        one = int(np.searchsorted(nodes, 1.0))
        sides = slopes[:, one - 1 : one + 1]
        self.tilts = np.clip(0.0, sides[:, :1], sides[:, 1:])
        nodes = np.insert(nodes, one, [1.0, 1.0])
        slopes = np.insert(slopes, [one, one], sides, axis=1) - self.tilts
        return self._refine(nodes, np.maximum.accumulate(slopes, axis=1))

    def _refine(self, nodes: np.ndarray, slopes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Split cells until interpolating in each loses no more than rounding error."""
        points = np.vstack([nodes, slopes])
        found, left, right = [points], points[:, :-1], points[:, 1:]
        while left.size and sum(part.shape[1] for part in found) < _MAX_NODES:
            # Off centre, so that a symmetric pair of kinks cannot pass for a straight slope.
            ratios = left[0] + 0.47 * (right[0] - left[0])
            sampled = np.clip(self._sample(ratios), left[1:], right[1:])
            middle, span = np.vstack([ratios, sampled]), right - left
            error = np.abs(sampled - left[1:] - 0.47 * span[1:])
            size = np.maximum(np.abs(left[1:]), np.abs(right[1:]))
            fraction = error / np.maximum(span[1:], 1e-300)
            coarse = error * fraction * span[0] > FLOAT64_EPS / 4 * size * np.maximum(ratios, 1e-3)
            coarse &= error > 4 * FLOAT64_EPS * (size + np.abs(self.tilts))
            split = coarse.any(axis=0) & (left[0] < ratios) & (ratios < right[0])
            split &= np.isfinite(sampled).all(axis=0)
            middle = middle[:, split]
            found.append(middle)
            left, right = np.hstack([left[:, split], middle]), np.hstack([middle, right[:, split]])
        points = np.hstack(found)
        points = np.ascontiguousarray(points[:, np.argsort(points[0], kind="stable")])
        return points[0], points[1:]
