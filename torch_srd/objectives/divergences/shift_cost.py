"""Spectral risks over weighted samples, or with a cost for shifting the weights."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ...arguments import check_choice, check_size
from ..base import BuiltIn
from ..terms.base import Curvature, Term

#: Given the probabilities of the pieces from the largest down, their weights in the risk.
Spectrum = Callable[[np.ndarray], np.ndarray]
_ROUNDING = 1e-14  # Of a running sum of weights.


class MayCostShifts(BuiltIn):
    """A risk that may charge for shifting the weights. If it does, its term is `Ranked`."""

    #: The argument `penalty`, since that is the name of the method that gives p(y).
    strength: float | None = None
    divergence: str | None = None
    _checks = {
        "strength": lambda penalty: check_size("penalty", penalty) or None,
        "divergence": lambda name: check_choice("divergence", name, ("chi2", "kl")),
    }

    def _set_cost(self, penalty: float | None, divergence: str) -> None:
        self.strength, self.divergence = penalty, divergence
        if not self.strength and divergence == "chi2":
            vars(self)["divergence"] = None


class Ranked(Term):
    """max of y·c − `strength`·D(y), over the y whose largest sums are within the spectrum's."""

    smoothable = over_samples = True

    def __init__(
        self,
        spectrum: Spectrum,
        probabilities: np.ndarray,
        strength: float | None,
        divergence: str | None,
    ) -> None:
        super().__init__(len(probabilities))
        self._spectrum, self._probabilities = spectrum, probabilities
        self._strength, self._kl, self.curved = strength or 0.0, divergence == "kl", bool(strength)
        self._last: tuple[bytes, np.ndarray, np.ndarray] | None = None

    def maximiser(self, pieces: np.ndarray) -> np.ndarray:
        return self._solution(pieces)[0].copy()

    def penalty(self, weights: np.ndarray) -> float:
        if not self._strength:
            return 0.0
        ratios = weights / self._probabilities
        if self._kl:
            costs = ratios * np.log(np.maximum(ratios, 1e-300)) - (ratios - 1)
        else:
            costs = np.square(ratios - 1) / 2
        return self._strength * float(self._probabilities @ costs)

    def curvature(self, pieces: np.ndarray, weights: np.ndarray) -> Curvature:
        slopes = (weights if self._kl else self._probabilities * (weights > 0)) / self._strength
        return Curvature(slopes, np.zeros((0, len(pieces))), self._solution(pieces)[1])

    def _solution(self, pieces: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the weights, and a label for each run of pieces that pools its weight."""
        if self._last is None or self._last[0] != pieces.tobytes():
            order = np.argsort(-pieces)
            probabilities, weights, labels = (
                self._probabilities[order],
                np.empty(len(order)),
                order.copy(),
            )
            spectrum = self._spectrum(probabilities)
            if self._strength:
                weights[order], labels[order] = self._pooled(pieces[order], probabilities, spectrum)
            else:
                weights[order] = spectrum
            self._last = pieces.tobytes(), weights, labels
        return self._last[1:]

    def _pooled(
        self, pieces: np.ndarray, probabilities: np.ndarray, spectrum: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Start from one run, and split each where its leading pieces most exceed the spectrum."""
        begins = np.arange(len(pieces)) == 0
        while True:
            starts, labels = np.flatnonzero(begins), begins.cumsum() - 1
            total = lambda each, s=starts, runs=labels: np.add.reduceat(each, s)[runs]
            heights = (pieces - pieces[starts][labels]) / self._strength
            if self._kl:
                weights = probabilities * np.exp(heights)
                weights *= total(spectrum) / total(weights)
            else:
                weights = probabilities * heights
                weights += probabilities * (total(spectrum - weights) / total(probabilities))
            excess = np.cumsum(weights - spectrum)
            excess -= np.append(0.0, excess)[starts][labels]
            excess[np.append(begins[1:], True)] = 0
            worst = np.maximum.reduceat(excess, starts)[labels]
            splits = (excess == worst) & (excess > _ROUNDING * spectrum.sum())
            if not splits.any():
                return weights.clip(0), labels
            begins[1:] |= splits[:-1]
