"""The public protocol for G(x, ε), for oracles that see f only as a scalar."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Protocol, runtime_checkable

import numpy as np
import torch
from torch import Tensor

from ..models.direction import Direction
from ..problem.point import Point
from ..tensors import converted


class ScalarFunction:
    """f over flat vectors: `f(z)` returns its value and one subgradient.

    Where either is not finite, the value is infinite and the subgradient zero.

    Attributes:
        visited: each finite `(z, value, subgradient)` met in this step, starting with x itself.
    """

    def __init__(self, point: Point, units: Tensor | None) -> None:
        self._point, self._units = point, units
        self.visited: list[tuple[Tensor, float, Tensor]] = []
        self._visit(point.x, point)

    def __call__(self, z: Tensor) -> tuple[float, Tensor]:
        x, units = self._point.x, self._units
        if torch.equal(z, x):
            return self.visited[0][1:]
        point = self._point.at(converted(z, x) if units is None else x + units * (z - x))
        return self._visit(point.x if units is None else z, point)

    def _visit(self, z: Tensor, point: Point) -> tuple[float, Tensor]:
        if math.isfinite(point.value):
            gradient = point.gradients(point.maximiser[None])[0]
            if gradient.isfinite().all():
                gradient = gradient if self._units is None else gradient * self._units
                self.visited.append((z, point.value, gradient))
                return point.value, gradient
        return math.inf, torch.zeros_like(z)


@runtime_checkable
class Oracle(Protocol):
    """A descent-oriented subdifferential G(x, ε), for `method="basic"` or `"adaptive"`."""

    def __call__(
        self, f: ScalarFunction, x: Tensor, epsilon: float
    ) -> Tensor | tuple[Tensor, float]:
        """Return an element g of G(x, ε), or g and its gap.

        The gap says how local g is: for a convex f, f(z) ≥ f(x) + g·(z − x) − gap for all z. It
        defaults to ε‖∇f(x)‖.
        """


def consult(oracle: Oracle, point: Point) -> Callable[[float], Direction]:
    """Return ε ↦ G(x, ε) at one point. The groups' learning rates become a change of units."""
    rate, lr_scales = point.settings.rate, point.settings.lr_scales
    units = None if lr_scales is None else lr_scales.sqrt()
    f = ScalarFunction(point, units)
    subgradient = f.visited[0][2]

    def direction(epsilon: float) -> Direction:
        answer = oracle(f, point.x.clone(), epsilon)
        g, gap = (
            answer if isinstance(answer, tuple) else (answer, epsilon * float(subgradient.norm()))
        )
        if not (isinstance(g, Tensor) and g.shape == point.x.shape and g.isfinite().all()):
            raise ValueError(
                f"the oracle must return a finite vector of {len(subgradient)} numbers, got {g!r}."
            )
        g = converted(g.detach(), subgradient)
        preconditioned = rate * g
        if units is not None:
            g, preconditioned = torch.where(units > 0, g / units, 0.0), preconditioned * units
        return Direction(
            epsilon,
            point.maximiser,
            abs(float(gap)),
            g,
            preconditioned,
            np.ones(1),
            subgradient[None],
        )

    return direction
