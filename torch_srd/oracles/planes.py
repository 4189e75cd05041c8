"""Tangent planes of a scalar function, seen from one point."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ..qp import DenseGram, Polytope, solve_qp
from ..tensors import to_array, to_tensor
from .protocol import ScalarFunction


class Planes:
    """The planes of f + (`convexity`/2)‖· − x‖² at some visited points, the first of them x."""

    def __init__(
        self, visited: Sequence[tuple[Tensor, float, Tensor]], convexity: float = 0.0
    ) -> None:
        points, values, gradients = zip(*visited)
        shifts = torch.stack(points) - points[0]
        self._gradients = torch.stack(gradients) + convexity * shifts
        rises = np.array(values) - values[0] + convexity / 2 * to_array(shifts.square().sum(dim=1))
        #: How far each plane passes from f(x).
        self._errors = np.abs(to_array((self._gradients * shifts).sum(dim=1)) - rises)
        self._gram = DenseGram(to_array(self._gradients @ self._gradients.T))
        self._mix: np.ndarray | None = None

    def regularized(self, length: float, errors_count: bool = True) -> tuple[Tensor, float]:
        """Return the mean gradient g that minimises error + (length/2)‖g‖², and that error."""
        values = -self._errors * errors_count
        simplex = Polytope.simplex(len(values))
        self._mix = solve_qp(self._gram, values, length, simplex, self._mix, "numpy")
        gradient = to_tensor(self._mix, self._gradients) @ self._gradients
        # What is left when gradients cancel is noise, and steps along it would go on for ever.
        if gradient.norm() <= 1e4 * torch.finfo(gradient.dtype).eps * (
            self._mix @ self._gram.norms
        ):
            gradient = torch.zeros_like(gradient)
        return gradient, float(self._mix @ self._errors)


def recent(f: ScalarFunction, count: int) -> list[tuple[Tensor, float, Tensor]]:
    """Return x and the last `count` other points, and forget the rest."""
    del f.visited[1:-count]
    return f.visited


def model_holds(
    f: ScalarFunction, step: Tensor, predicted: float, accuracy: float, convexity: float = 0.0
) -> bool:
    """Visit x + step, and say whether the planes predicted its value, or no new one can help."""
    x, value, gradient = f.visited[0]
    for _ in range(60):
        reached = f(x + step)[0] + convexity / 2 * float(step.dot(step))
        if reached < np.inf:
            break
        step, predicted = step / 2, np.inf
    rounding = 4 * torch.finfo(x.dtype).eps * (abs(value) + float(gradient.abs() @ x.abs()))
    return predicted < np.inf and reached - value + predicted <= accuracy * predicted + rounding
