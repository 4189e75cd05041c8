"""The solution of a subproblem."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ..tensors import CACHE_BLOCK, norm, output_buffer, to_floats, to_tensor


@dataclass
class Direction:
    """The maximiser y of y·c − p(y) − (ε/2) yᵀ J H Jᵀ y, with g = Jᵀy = `mix` @ `rows`."""

    epsilon: float
    weights: np.ndarray
    gap: float
    gradient: Tensor
    preconditioned: Tensor
    mix: np.ndarray
    rows: Tensor
    #: Whether every gradient in the mix was taken at this very point, so that it can certify.
    exact: bool = True
    #: The size of each row's fraction before any cancellation, if that is not |mix|.
    mass: np.ndarray | None = None

    @staticmethod
    def of(
        epsilon: float,
        weights: np.ndarray,
        gap: float,
        mix: np.ndarray,
        rows: Tensor,
        preconditioned_rows: Tensor,
        exact: bool = True,
    ) -> Direction:
        mixer = to_tensor(mix, rows)
        gradient, preconditioned = mixer @ rows, mixer @ preconditioned_rows
        return Direction(
            epsilon, weights, max(gap, 0.0), gradient, preconditioned, mix, rows, exact
        )

    @cached_property
    def squared_metric_norm(self) -> float:
        """gᵀHg, taken from g because yᵀKy loses half the digits."""
        return max(float(self.gradient.dot(self.preconditioned)), 0.0)

    @cached_property
    def stationarity(self) -> float:
        return norm(self.gradient)

    def norm_beside(self, vector: Tensor) -> float:
        """Return a vector's norm. Off the CPU, the two numbers above come with the same wait."""
        if vector.is_cpu:
            return norm(vector)
        lengths = (torch.linalg.vector_norm(each) for each in (vector, self.gradient))
        length, gradient_norm, squared_metric_norm = to_floats(
            *lengths, self.gradient.dot(self.preconditioned)
        )
        self.squared_metric_norm, self.stationarity = (
            max(squared_metric_norm, 0.0),
            norm(self.gradient, gradient_norm),
        )
        return norm(vector, length)

    @cached_property
    def magnitude(self) -> Tensor:
        """What each entry of g would be if nothing cancelled."""
        return self._sum_of_sizes(self._mass)

    @cached_property
    def unweighted_magnitude(self) -> Tensor:
        """The same if every row in the mix had the largest weight."""
        return self._sum_of_sizes((self._mass > 0) * self._mass.max())

    def without_rows(self) -> Direction:
        """Return one with the same sizes, which keeps no bundle alive."""
        light = replace(self, mix=np.ones(1), rows=self.magnitude[None], mass=None)
        light.unweighted_magnitude = self.unweighted_magnitude
        return light

    @property
    def _mass(self) -> np.ndarray:
        return np.abs(self.mix) if self.mass is None else self.mass

    def _sum_of_sizes(self, weights: np.ndarray) -> Tensor:
        mass = to_tensor(weights, self.rows)
        if len(mass) == 1:
            return torch.abs(self.rows[0], out=output_buffer(self.rows[0])).mul_(mass)
        if self.rows.shape[1] <= CACHE_BLOCK:
            return mass @ self.rows.abs()
        return torch.cat([mass @ block.abs() for block in self.rows.split(CACHE_BLOCK, dim=1)])

    @property
    def predicted(self) -> float:
        """The model's decrease over the step −εHg."""
        return self.gap + self.epsilon * self.squared_metric_norm
