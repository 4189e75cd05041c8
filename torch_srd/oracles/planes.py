"""Tangent planes of a scalar function, seen from one point."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ..metrics.diagonal import Diagonal
from ..models.cuts import Cuts, CuttingPlanes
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
        # A scalar function has no weights, and no penalty on them.
        none, zeros = np.zeros((len(values), 0)), np.zeros(len(values))
        cuts = Cuts(none, zeros, self._gradients, -self._errors, zeros)
        self._planes = CuttingPlanes(cuts, Diagonal(1.0, None), "numpy")

    def regularized(self, length: float, errors_count: bool = True) -> tuple[Tensor, float]:
        """Return the mean gradient g that minimises error + (length/2)‖g‖², and that error."""
        mix = self._planes.solve(length, -self._errors * errors_count)
        gradient = to_tensor(mix, self._gradients) @ self._gradients
        # What is left when gradients cancel is noise, and steps along it would go on for ever.
        terms = mix @ np.sqrt(self._planes.gram.diagonal())
        if gradient.norm() <= 1e4 * torch.finfo(gradient.dtype).eps * terms:
            gradient = torch.zeros_like(gradient)
        return gradient, float(mix @ self._errors)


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
