"""The Jacobian under a metric, as the host's solvers need it."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from torch import Tensor

from ..metrics.base import Metric, preconditioned_and_gram
from ..problem.point import Point
from ..tensors import to_array, to_tensor

# Below this many pieces, a dense Gram matrix is cheaper than factoring H.
_ALWAYS_DENSE = 128


class Factored:
    """Z with Z Zᵀ = J H Jᵀ. A step in Z's coordinates changes the pieces by Z u."""

    def __init__(self, point: Point, metric: Metric) -> None:
        self._jacobian = jacobian = point.jacobian
        count, size = jacobian.shape
        self.is_tall = count > max(_ALWAYS_DENSE, 2 * size)
        self._root = metric.root(point.x) if self.is_tall or metric.has_root else None
        if self._root is None:
            self._preconditioned, self.gram = preconditioned_and_gram(jacobian, metric)
        else:
            self.rows = to_array(jacobian @ self._root)

    @cached_property
    def gram(self) -> np.ndarray:
        return self.rows @ self.rows.T

    @cached_property
    def rows(self) -> np.ndarray:
        return self._spectrum[1] * self._spectrum[0]

    def preconditioned(self, weights: np.ndarray) -> Tensor:
        """Return H Jᵀ y."""
        if self._root is None:
            return to_tensor(weights, self._preconditioned) @ self._preconditioned
        return self.step(weights @ self.rows)

    def step(self, coordinates: np.ndarray) -> Tensor:
        if self._root is None:
            return self.preconditioned(self._spectrum[1] @ (coordinates / self._spectrum[0]))
        return self._root @ to_tensor(coordinates, self._root)

    @cached_property
    def _spectrum(self) -> tuple[np.ndarray, np.ndarray]:
        values, basis = np.linalg.eigh(self.gram)
        kept = values > 1e-14 * values[-1]
        return np.sqrt(values[kept]), basis[:, kept]
