"""The model of a polyhedral h, from the whole Jacobian: one QP over all the weights."""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ..metrics.base import Metric, preconditioned_and_gram
from ..problem.point import Point
from ..qp import DenseGram, FactoredGram, solve_qp
from ..tensors import to_array, to_tensor
from .base import Trial
from .direction import Direction
from .exact import ExactModel
from .state import ModelState

# Below this many pieces, a dense Gram matrix is cheaper than factoring H.
_ALWAYS_DENSE = 128


class Polyhedral(ExactModel):
    """`warm` are weights near the solution."""

    name = "jacobian"
    has_jacobian = True

    def __init__(
        self, point: Point, past: ModelState, metric: Metric, warm: np.ndarray | None
    ) -> None:
        super().__init__(point, past, metric)
        assert point.objective.polytope is not None
        self._set = point.objective.polytope
        self._variables = self._set.variables(point.maximiser if warm is None else warm)
        if len(point.objective.penalty_parameters):
            # A penalty parameter may have fallen since.
            self._variables = self._set.repair(self._variables)
        self.use(metric)

    def use(self, metric: Metric) -> None:
        self.metric, self._factored = metric, Factored(self.point, metric)
        self._gram: DenseGram | FactoredGram
        if self._factored.is_tall:
            self._gram = FactoredGram(self._set.lift(self._factored.rows))
        else:
            self._gram = DenseGram(self._set.lift_gram(self._factored.gram))

    def propose(self, epsilon: float, trial: Point | None = None) -> Direction:
        point = self.point
        values = point.values if trial is None else trial.values - self._slopes(trial.x)
        return self._solve(epsilon, values)

    def detour(self, failed: Trial) -> Direction | None:
        """Treat the pieces that left their domain as active, so that the step lowers them too.

        Otherwise a piece that is far from active, such as -sqrt(x), can jam the search at its edge.
        """
        finite, here = np.isfinite(failed.point.values), self.point.values
        if finite.all() or not finite.any():
            return None
        direction = self._solve(failed.direction.epsilon, np.where(finite, here, here.max()))
        return None if np.array_equal(direction.weights, failed.direction.weights) else direction

    def _solve(self, epsilon: float, values: np.ndarray) -> Direction:
        self._variables = solve_qp(
            self._gram,
            self._set.lift(values),
            epsilon,
            self._set,
            self._variables,
            self.point.settings.solver,
        )
        return self._direction(epsilon, self._variables)

    def _slopes(self, trial_x: Tensor) -> np.ndarray:
        return to_array(self.point.jacobian @ (trial_x - self.point.x))

    def _direction(self, epsilon: float, variables: np.ndarray) -> Direction:
        point, weights = self.point, self._set.weights(variables)
        gap = point.value - float(weights @ point.values)
        rows, preconditioned = point.jacobian, self._factored.preconditioned(weights)
        gradient, mass = to_tensor(weights, rows) @ rows, self._set.mass(variables)
        return Direction(
            epsilon, weights, max(gap, 0.0), gradient, preconditioned, weights, rows, True, mass
        )


class PolyhedralOnHost(Polyhedral):
    """The same in NumPy, on views of the tensors, where a call into torch would be the cost."""

    def use(self, metric: Metric) -> None:
        point, self.metric = self.point, metric
        self._jacobian, self._root = point.jacobian.numpy(), metric.root(point.x).numpy()
        self._rows = self._jacobian.dot(self._root)
        factor = self._set.lift(self._rows)
        tall = len(factor) > 2 * len(self._root)
        self._gram = FactoredGram(factor) if tall else DenseGram(factor.dot(factor.T))

    def _slopes(self, trial_x: Tensor) -> np.ndarray:
        return self._jacobian.dot(trial_x.numpy() - self.point.x.numpy())

    def _direction(self, epsilon: float, variables: np.ndarray) -> Direction:
        point, weights = self.point, self._set.weights(variables)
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
