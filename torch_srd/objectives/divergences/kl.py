"""Distributional robustness in the Kullback-Leibler divergence."""

import math

import numpy as np

from ...tensors import FLOAT64_EPS
from .base import (
    Divergence,
    WorstCase,
    average,
    centred,
    probabilities,
    slope_between_ends,
)

_SHARPEST = 1e120  # Stands in for the maximum. Its square does not overflow.
_MAX_STEPS = 200  # Bisection alone reaches rounding in fewer.


class KL(Divergence):
    """max of y·c − penalty·D(y) over the simplex, with D(y) = Σ yᵢ log(m·yᵢ) ≤ radius.

    Give `radius`, `penalty` or both. The penalty alone gives penalty · log mean exp(cᵢ / penalty).
    `radius=0` is the mean, and `penalty=0` alone, like any radius from log m up, is the maximum.
    """

    def _counted_term(self, counts: np.ndarray) -> WorstCase:
        return _KLTerm(counts, self.radius, self.strength)


class _KLTerm(WorstCase):
    def _divergence(self, ratios: np.ndarray) -> float:
        # The linear term sums to zero, but cancels the rounding error in the weights' total.
        terms = ratios * np.log(np.maximum(ratios, 1e-300)) - (ratios - 1)
        return average(terms, self.counts)

    def _weight_slopes(self, pieces: np.ndarray, weights: np.ndarray) -> np.ndarray:
        support = weights > 1e-300
        return weights * slope_between_ends(pieces[support], np.log(self._ratios(weights)[support]))

    def _solve(self, pieces: np.ndarray, strength: float) -> tuple[float, np.ndarray]:
        # The weights are softmax(sharpness·c); 1 / sharpness is the penalty plus the multiplier.
        counts = self.counts
        if self.radius == 0:
            return centred(pieces, counts)[0], probabilities(counts)
        top = float(pieces.max())
        shifted = pieces - top
        if not strength:
            tied = counts * (shifted == 0)
            ties = tied.sum()
            if self.radius is None or self.radius >= math.log(len(pieces) / ties):
                return top, tied / ties

        limit = 1 / strength if strength else _SHARPEST
        if self.radius is None:
            sharpness, weights = limit, counts * np.exp(limit * shifted)
            total = float(weights.sum())
            level = _log_mean_exp(limit * shifted, total, counts)
            weights /= total
        else:
            sharpness, level, weights = _fit_ball(shifted, counts, self.radius, limit)

        # The dual value is stationary in the sharpness, so the root's error does not show in it.
        # A second pass, centred on the first, keeps one huge piece from setting the rounding error.
        centre = top + level / sharpness
        exponents = sharpness * (pieces - centre)
        gain = (
            _log_mean_exp(exponents, float((counts * np.exp(exponents)).sum()), counts) / sharpness
        )
        if self.radius is not None and sharpness < limit:
            gain += (1 / sharpness - strength) * self.radius
        return centre + gain, weights


def _log_mean_exp(exponents: np.ndarray, total: float, counts: np.ndarray) -> float:
    """Return log(total / m), where total = Σ masses·exp(exponents), accurately also near zero."""
    if total < 0.5 * len(exponents):
        return math.log(total / len(exponents))
    return math.log1p(average(np.expm1(exponents), counts))


def _fit_ball(
    shifted: np.ndarray, counts: np.ndarray, radius: float, limit: float
) -> tuple[float, float, np.ndarray]:
    """Return the greatest sharpness up to `limit` in the ball, its log mean exp and its softmax."""
    variance = average(np.square(centred(shifted, counts)[1]), counts)
    # Hoeffding's lemma gives the lower end, and the χ² approximation gives the first guess.
    low, high = math.sqrt(8 * radius) / -float(shifted.min()), math.inf
    guess, reach = math.sqrt(2 * radius / variance), 2.0
    for _ in range(_MAX_STEPS):
        sharpness = min(guess, limit)
        exponents = sharpness * shifted
        weights = counts * np.exp(exponents)
        total = float(weights.sum())
        weights /= total
        mean = float(weights @ exponents)
        level = _log_mean_exp(exponents, total, counts)
        divergence = mean - level
        if divergence > radius:
            high = sharpness
        else:
            low = sharpness
        noise = 2 * FLOAT64_EPS * (radius - mean)
        if abs(divergence - radius) <= noise or low >= limit or high - low <= 2 * FLOAT64_EPS * low:
            break
        # Newton's method on log D against log sharpness, which is nearly a straight line.
        slope = float(weights @ np.square(exponents - mean))
        step = reach
        if slope > 0 and divergence > 0:
            step = math.log(radius / divergence) * divergence / slope
        if abs(step) >= reach:
            step, reach = math.copysign(reach, step), min(2 * reach, 64.0)
        guess = sharpness * math.exp(step)
        if guess == sharpness:
            break
        if not low < guess < high:
            guess = math.sqrt(low * high) if high < math.inf else 2 * low
    return sharpness, level, weights
