"""The Euclidean norm."""

import numpy as np
from torch import Tensor

from ..tensors import norm
from .adapter.weight_set import WeightSet
from .base import Curvature, SupportObjective


class L2(SupportObjective):
    """The Euclidean norm, not squared: ‖c‖₂."""

    _curved = True

    def value(self, pieces: Tensor) -> Tensor:
        return pieces.norm()

    def _value_of(self, pieces: np.ndarray) -> float:
        return float(np.sqrt(np.einsum("i,i", pieces, pieces)))

    def maximiser(self, pieces: Tensor) -> Tensor:
        return pieces / (norm(pieces) or 1.0)

    def _maximiser_of(self, pieces: np.ndarray) -> np.ndarray:
        length = self._value_of(pieces)
        return pieces / length if 1e-100 < length < np.inf else super()._maximiser_of(pieces)

    def _row_norms(self, pieces: np.ndarray) -> np.ndarray:
        """Return, for each piece, the norm that it is part of."""
        return np.full(len(pieces), self._value_of(pieces))

    def _curvature(self, pieces: np.ndarray, weights: np.ndarray) -> Curvature | None:
        size = float(weights @ pieces)
        return Curvature(np.full(len(pieces), 1 / size), weights[None]) if size > 1e-300 else None

    def _outer_set(self, count: int) -> WeightSet:
        return WeightSet.box(count, -1.0, 1.0)

    def _contains(self, weights: np.ndarray) -> bool:
        return bool(weights @ weights <= 1 + 1e-14)
