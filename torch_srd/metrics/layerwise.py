"""L-BFGS on top of the Kronecker metric, which is measured again every few steps."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from torch import Tensor

from ..pieces.layers.moments import Request
from ..pieces.memory import copy_of
from ..problem.point import Point
from ..records import record
from .base import Metric
from .kronecker import Kronecker

# The layers already hold most of the curvature, and on a network old pairs mislead.
_PAIRS = 10
# The layers are measured at each of the first steps, then ever less often, down to this.
_LONGEST_WAIT, _SLOWING = 10, 3
# Pieces without weight now may have it at the next step.
_UNIFORM_SHARE = 0.2


@record("layerwise", "base pairs steps due")
@dataclass(frozen=True)
class Layerwise(Metric):
    base: Kronecker
    #: Each step, its gradient change and their product, oldest first. They are never copied.
    pairs: tuple[tuple[Tensor, Tensor, float], ...] = ()
    #: The steps so far, and the one at which the layers are next measured.
    steps: int = 1
    due: int = 1

    @staticmethod
    def first(
        point: Point, weights: np.ndarray, curvatures: np.ndarray | None, shares: Tensor | None
    ) -> Layerwise | None:
        base = _measured(point, weights, curvatures, shares, None)
        return None if base is None else Layerwise(base)

    def moved_to(self, point: Point, weights: np.ndarray, curvatures: np.ndarray | None) -> Metric:
        if self.steps < self.due:
            return replace(self, steps=self.steps + 1)
        base = _measured(point, weights, curvatures, self.base.shares, self.base) or self.base
        due = self.steps + min(1 + self.steps // _SLOWING, _LONGEST_WAIT)
        return replace(
            self, base=replace(base, scale=self.base.scale), steps=self.steps + 1, due=due
        )

    def apply(self, rows: Tensor) -> Tensor:
        """The two-loop recursion."""
        result, shares = copy_of(rows).view(-1, rows.shape[-1]), []
        for step, change, curvature in reversed(self.pairs):
            shares.append(result @ step / curvature)
            result.addcmul_(shares[-1][:, None], change, value=-1)
        self.base.apply_(result)
        for step, change, curvature in self.pairs:
            result.addcmul_((shares.pop() - result @ change / curvature)[:, None], step)
        return result.view(rows.shape)

    def learn(self, step: Tensor, change: Tensor, expected: Tensor) -> Layerwise:
        base, curvature = self.base.fitted(step, change)
        return replace(self, base=base, pairs=(*self.pairs, (step, change, curvature))[-_PAIRS:])


def _measured(
    point: Point,
    weights: np.ndarray,
    curvatures: np.ndarray | None,
    shares: Tensor | None,
    old: Kronecker | None,
) -> Kronecker | None:
    count = len(point.evaluation.values)
    weights = np.abs(weights[:count])
    if curvatures is None:
        curvatures, weights = np.zeros(count), weights + _UNIFORM_SHARE * (weights.mean() - weights)
    request = Request(weights, curvatures[:count], old.probes() if old else {})
    moments = point.evaluation.moments(request)
    if moments is None:
        return None
    return Kronecker.of(moments, request, point.sizes, point.decays, shares)
