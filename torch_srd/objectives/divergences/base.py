"""What the distributionally robust objectives share."""

from __future__ import annotations

import math
from functools import partial

import numpy as np

from ...arguments import check_size
from ...pieces.layout import Layout
from ..base import BuiltIn
from ..terms.base import Curvature, Term


class Divergence(BuiltIn):
    """max of y·c − penalty·D(y) over the y in the simplex with D(y) ≤ radius.

    The argument `penalty` is kept as `strength`, because `penalty` is the method that gives p(y).
    """

    _over_samples = True
    _checks = {"radius": partial(check_size, "radius"), "strength": partial(check_size, "penalty")}

    def __init__(self, radius: float | None = None, penalty: float | None = None) -> None:
        if radius is None and penalty is None:
            name = type(self).__name__
            raise ValueError(f"{name} needs a radius, a penalty or both, such as radius=0.1.")
        self.radius, self.strength = radius, penalty

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(self._arguments())})"

    def _arguments(self) -> list[str]:
        settings = {"radius": self.radius, "penalty": self.strength}
        return [f"{name}={value!r}" for name, value in settings.items() if value is not None]

    def _term(self, layout: Layout) -> Term:
        return self._counted_term(np.ones(sum(layout.sizes)))

    def _weighted_term(self, probabilities: np.ndarray) -> Term:
        return self._counted_term(probabilities * len(probabilities))

    def _counted_term(self, counts: np.ndarray) -> WorstCase:
        raise NotImplementedError


class WorstCase(Term):
    """The term of a `Divergence`. Each piece is there `counts` times, with a mean of 1."""

    smoothable = over_samples = curved = True

    def __init__(self, counts: np.ndarray, radius: float | None, strength: float | None) -> None:
        super().__init__(len(counts))
        self.counts, self.radius, self.strength = counts, radius, strength or 0.0
        self._last: tuple[bytes, float, np.ndarray] | None = None

    def value(self, pieces: np.ndarray) -> float:
        return float(self._solution(pieces)[0])

    def maximiser(self, pieces: np.ndarray) -> np.ndarray:
        return self._solution(pieces)[1].copy()

    def penalty(self, weights: np.ndarray) -> float:
        return self.strength and self.strength * self._divergence(self._ratios(weights))

    def curvature(self, pieces: np.ndarray, weights: np.ndarray) -> Curvature | None:
        ones = np.ones((1, len(pieces)))
        if self.radius == 0 or len(pieces) == 1:
            return Curvature(np.zeros(len(pieces)), ones)
        with np.errstate(all="ignore"):
            slopes = self._weight_slopes(pieces, weights)
        if not (np.isfinite(slopes).all() and slopes.min() >= 0 < slopes.max()):
            return None
        inside = self.radius is None or self._distance(weights) < (1 - 1e-6) * self.radius
        return Curvature(slopes, ones if inside else np.vstack([ones, pieces - weights @ pieces]))

    def _ratios(self, weights: np.ndarray) -> np.ndarray:
        # Dividing by the rounded 1/m, unlike multiplying by m, maps uniform weights to exactly 1.
        return weights / probabilities(self.counts)

    def _distance(self, weights: np.ndarray) -> float:
        """Return the divergence that the radius limits."""
        return self._divergence(self._ratios(weights))

    def _divergence(self, ratios: np.ndarray) -> float:
        """Return the penalised divergence of the weights `ratios` / m."""
        raise NotImplementedError

    def _weight_slopes(self, pieces: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Return how fast each weight would rise with its piece, at fixed multipliers."""
        raise NotImplementedError

    def _solve(self, pieces: np.ndarray, strength: float) -> tuple[float, np.ndarray]:
        """Return the value and the weights, for pieces in [−2, 2] that are not all equal."""
        raise NotImplementedError

    def _solution(self, pieces: np.ndarray) -> tuple[float, np.ndarray]:
        key, last = pieces.tobytes(), self._last
        if last is None or last[0] != key:
            last = self._last = (key, *self._solve_scaled(pieces))
        return last[1:]

    def _solve_scaled(self, pieces: np.ndarray) -> tuple[float, np.ndarray]:
        low, high = float(pieces.min()), float(pieces.max())
        if low == high:
            return high, probabilities(self.counts)
        if not (math.isfinite(low) and math.isfinite(high)):
            return (high if high == math.inf else math.nan), probabilities(self.counts)
        # A power of two scales without rounding, and keeps squares from overflowing.
        scale = math.ldexp(0.5, math.frexp(max(high, -low))[1])
        strength = self.strength / scale
        # Beyond these bounds the penalty is, to rounding, absent or absolute.
        strength = 0.0 if strength < 1e-100 else min(strength, 1e100)
        value, weights = self._solve(pieces / scale, strength)
        return value * scale, weights


def slope_between_ends(pieces: np.ndarray, levels: np.ndarray) -> float:
    """Return the slope of the line that the points lie on, or NaN if they coincide."""
    low, high = pieces.argmin(), pieces.argmax()
    return (levels[high] - levels[low]) / (pieces[high] - pieces[low])


def probabilities(counts: np.ndarray) -> np.ndarray:
    return counts / len(counts)


def average(numbers: np.ndarray, counts: np.ndarray) -> float:
    return float(np.add.reduce(numbers * counts) / np.add.reduce(counts))


def centred(pieces: np.ndarray, counts: np.ndarray) -> tuple[float, np.ndarray]:
    """Return the mean and the deviations from it, which average zero however large the mean."""
    mean = average(pieces, counts)
    deviations = pieces - mean
    rest = average(deviations, counts)
    deviations -= rest
    return mean + rest, deviations
