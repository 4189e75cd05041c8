"""Distributional robustness in the χ² divergence."""

import math

import numpy as np

from .base import (
    Divergence,
    WorstCase,
    average,
    centred,
    probabilities,
    slope_between_ends,
)


class ChiSquare(Divergence):
    """max of y·c − penalty·D(y) over the simplex, with D(y) = mean (m·yᵢ − 1)² / 2 ≤ radius.

    Give `radius`, `penalty` or both. While every weight is positive, the ball gives
    mean + √(2·radius·variance) and the penalty gives mean + variance / (2·penalty).
    `radius=0` is the mean, and `penalty=0` alone is the maximum.
    """

    def _counted_term(self, counts: np.ndarray) -> WorstCase:
        return _ChiSquareTerm(counts, self.radius, self.strength)


class _ChiSquareTerm(WorstCase):
    def _divergence(self, ratios: np.ndarray) -> float:
        return average(np.square(ratios - 1), self.counts) / 2

    def _weight_slopes(self, pieces: np.ndarray, weights: np.ndarray) -> np.ndarray:
        support = weights > 0
        counts = self.counts
        return support * counts * slope_between_ends(pieces[support], (weights / counts)[support])

    def _solve(self, pieces: np.ndarray, strength: float) -> tuple[float, np.ndarray]:
        # The weights are (cᵢ − threshold)₊ / (m·temperature), where the temperature is the
        # penalty plus the ball's multiplier. Once the support is known, both have closed forms.
        count, counts = len(pieces), self.counts
        radius = math.inf if self.radius is None else self.radius
        mean, deviations = centred(pieces, counts)
        if radius == 0:
            return mean, probabilities(counts)
        variance = average(np.square(deviations), counts)
        temperature = max(strength, math.sqrt(variance / (2 * radius)))
        if temperature >= -deviations.min():
            value = mean + variance / temperature * (1 - strength / temperature / 2)
            return value, counts * (1 + deviations / temperature) / count

        order = np.argsort(-pieces)
        number, coldest, hottest = _support(pieces[order], counts[order].cumsum(), radius, strength)
        support = pieces >= pieces[order[number - 1]]
        support_counts, size = counts[support], float(counts[support].sum())
        mean, deviations = centred(pieces[support], support_counts)
        variance = float((support_counts * np.square(deviations)).sum()) / count
        least = (count - size) / (2 * size)  # D of equal weights on the support
        needed = math.sqrt(variance / (2 * (radius - least))) if radius > least else hottest
        # The bounds matter when radius − least is mostly rounding error.
        temperature = max(strength, coldest, min(needed, hottest))
        weights = np.zeros(count)
        if variance == 0:
            weights[support] = support_counts / size
            return mean - strength * least, weights
        weights[support] = support_counts * np.maximum(
            1 / size + deviations / (count * temperature), 0.0
        )
        gain = variance / temperature * (1 - strength / temperature / 2)
        return mean + gain - strength * least, weights


def _support(
    ordered: np.ndarray, sizes: np.ndarray, radius: float, strength: float
) -> tuple[int, float, float]:
    """Return how many pieces carry weight, and the range of temperatures at which that many do."""
    count = len(ordered)
    gaps = ordered[:-1] - ordered[1:]
    # Entry k − 1 is Σ (cᵢ − cₖ₊₁) over the k largest. Built from the gaps, nothing cancels.
    steps = sizes[:-1] * gaps
    sums = steps.cumsum()
    enough = sums > count * strength
    if radius < (count / sizes[0] - 1) / 2:
        squares = (gaps * (2 * sums - steps)).cumsum()
        enough &= count * squares <= (1 + 2 * radius) * np.square(sums)
        # So few pieces never fit in the ball, though squares that underflow may say otherwise.
        enough &= sizes[:-1] >= count / (1 + 2 * radius)
    index = int(enough.argmax())
    if not enough[index]:
        return count, float(sums[-1]) / count, math.inf
    return index + 1, float(sums[index - 1]) / count if index else 0.0, float(sums[index]) / count
