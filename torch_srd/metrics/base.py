"""What every metric offers, and the damping that all of them learn under."""

from __future__ import annotations

import math
from functools import cache
from typing import ClassVar, Protocol, TypeVar

import numpy as np
import torch
from torch import Tensor

from ..problem.point import Point
from ..tensors import FLOAT64_EPS, to_array, to_floats, to_tensor

# Powell's constant: a pair may lower the believed curvature along its step to this fraction.
_DAMPING = 0.2

Vector = TypeVar("Vector", Tensor, np.ndarray)


class Metric(Protocol):
    """A positive definite H. It never changes: learning returns another."""

    #: Whether `root` costs nothing.
    has_root: ClassVar[bool] = False

    def apply(self, rows: Tensor) -> Tensor:
        """Multiply a vector, or each row of a matrix, by H."""

    def learn(self, step: Tensor, change: Tensor, expected: Tensor) -> Metric:
        """Take in a step and its gradient change. `expected` points along H⁻¹ times the step."""

    def moved_to(self, point: Point, weights: np.ndarray, curvatures: np.ndarray | None) -> Metric:
        """Take in a new point, with the weights there and any curvature of h along each piece."""
        return self

    def aged(self) -> Metric:
        """Take in a new point at which nothing may be measured."""
        return self

    def root(self, like: Tensor) -> Tensor:
        """Return a matrix L with H = L Lᵀ, for vectors like this one."""
        # Scaled to a unit diagonal, so that parameters of very different sizes survive.
        matrix = to_array(self.apply(torch.ones_like(like).diag()))
        # Rounding can leave a diagonal entry far below what its row allows.
        least = FLOAT64_EPS**2 * np.abs(matrix).max(axis=1)
        units = np.sqrt(np.maximum(matrix.diagonal(), least).clip(torch.finfo(like.dtype).tiny))
        spectrum, basis = np.linalg.eigh(matrix / units / units[:, None])
        return to_tensor(units[:, None] * basis * np.sqrt(spectrum.clip(0)), like)


def preconditioned_and_gram(rows: Tensor, metric: Metric) -> tuple[Tensor, np.ndarray]:
    """Return the rows times H, and their Gram matrix under H, exactly symmetric."""
    preconditioned = metric.apply(rows)
    gram = to_array(preconditioned @ rows.T)
    return preconditioned, (gram + gram.T) / 2


def damped(step: Vector, change: Vector, expected: Vector, scale: float = 1.0) -> Vector | None:
    """Make a gradient change safe to learn, in place, or return None.

    H⁻¹ times the step is `scale` · `expected`.
    Powell's damping (1978) keeps H positive definite, and lets it grow along flat directions.
    """
    curvature, believed = to_floats(step.dot(change), step.dot(expected))
    if not (believed := scale * believed) > 0:
        return None
    if curvature < _DAMPING * believed:
        fraction = (1 - _DAMPING) * believed / (believed - curvature)
        change *= fraction
        change += expected * (scale * (1 - fraction))
        curvature = float(step.dot(change))
    return change if _least_curvature(step.itemsize) < curvature < math.inf else None


def is_usable(step: Tensor, change: Tensor) -> bool:
    return _least_curvature(step.itemsize) < float(change.dot(step)) < math.inf


@cache
def _least_curvature(itemsize: int) -> float:
    return float(np.finfo(f"f{itemsize}").tiny) ** 0.75
