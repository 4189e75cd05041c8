"""`Direct` for a few parameters, where a call into torch costs more than its arithmetic."""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ..metrics.base import Metric
from ..qp import DenseGram, FactoredGram
from .direct import Direct
from .direction import Direction


class SmallDirect(Direct):
    """Works in NumPy, on views of the tensors."""

    def rescale(self, metric: Metric) -> None:
        point = self._point
        self._jacobian, self._root = point.jacobian.numpy(), metric.root(point.x).numpy()
        self._rows = self._jacobian.dot(self._root)
        factor = self._set.lift(self._rows)
        tall = len(factor) > 2 * len(self._root)
        self._gram = FactoredGram(factor) if tall else DenseGram(factor.dot(factor.T))

    def _slopes(self, trial_x: Tensor) -> np.ndarray:
        return self._jacobian.dot(trial_x.numpy() - self._point.x.numpy())

    def _direction(self, epsilon: float, variables: np.ndarray) -> Direction:
        point, weights = self._point, self._set.weights(variables)
        gap = max(point.value - float(weights.dot(point.values)), 0.0)
        gradient, preconditioned = (
            weights.dot(self._jacobian),
            self._root.dot(weights.dot(self._rows)),
        )
        vectors = torch.from_numpy(gradient), torch.from_numpy(preconditioned)
        mass = self._set.mass(variables)
        direction = _OnHost(epsilon, weights, gap, *vectors, weights, point.jacobian, True, mass)
        direction.squared_metric_norm = max(float(gradient.dot(preconditioned)), 0.0)
        direction.stationarity = math.hypot(*gradient.tolist())
        return direction


class _OnHost(Direction):
    """Its vectors are NumPy's memory, on whose alignment torch's products would depend."""

    @cached_property
    def squared_metric_norm(self) -> float:
        return max(float(self.gradient.numpy().dot(self.preconditioned.numpy())), 0.0)

    @cached_property
    def magnitude(self) -> Tensor:
        assert self.mass is not None
        return torch.from_numpy(self.mass.dot(np.abs(self.rows.numpy())))
