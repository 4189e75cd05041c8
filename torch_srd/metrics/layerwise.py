"""L-BFGS by Nocedal's two-loop recursion, with H₀ = K-FAC, measured again every few steps."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from ..autodiff.reader.moments import Request
from ..limits import METRIC_PAIRS
from ..problem.point import Point
from ..records import record
from ..tensors import copy_of
from .base import Metric
from .kfac import KFAC

# The layers already hold most of the curvature, and on a network old pairs mislead.
_PAIRS = 6
_LONGEST_WAIT = 10  # The most steps between measurements of the layers, each of which costs a pass.
_SLOWING = 3  # The wait grows by one in this many steps, since the layers change fastest at first.
# Pieces without weight now may have it at the next step.
_UNIFORM_FRACTION = 0.2


@record("layerwise", "base pairs steps due")
@dataclass(frozen=True)
class LayerwiseLBFGS(Metric):
    base: KFAC
    #: Each step, its gradient change and their product, oldest first. They are never copied.
    pairs: tuple[tuple[Tensor, Tensor, float], ...] = ()
    #: The steps so far, and the one at which the layers are next measured.
    steps: int = 1
    due: int = 1

    @staticmethod
    def first(
        point: Point, weights: np.ndarray, curvatures: np.ndarray | None, lr_scales: Tensor | None
    ) -> LayerwiseLBFGS | None:
        base = _measured(point, weights, curvatures, lr_scales, None)
        return None if base is None else LayerwiseLBFGS(base)

    def moved_to(self, point: Point, weights: np.ndarray, curvatures: np.ndarray | None) -> Metric:
        if self.steps < self.due:
            return self.aged()
        base = _measured(point, weights, curvatures, self.base.lr_scales, self.base) or self.base
        due = self.steps + min(1 + self.steps // _SLOWING, _LONGEST_WAIT)
        return replace(
            self, base=replace(base, scale=self.base.scale), steps=self.steps + 1, due=due
        )

    def aged(self) -> LayerwiseLBFGS:
        return replace(self, steps=self.steps + 1)

    def apply(self, rows: Tensor) -> Tensor:
        """The two-loop recursion."""
        if rows.ndim > 1 and len(rows) > 1 and len(self.pairs) > 1:
            return self._apply_to_many(rows)
        result, alphas = copy_of(rows).view(-1, rows.shape[-1]), []
        for step, change, curvature in reversed(self.pairs):
            alphas.append(result @ step / curvature)
            result.addcmul_(alphas[-1][:, None], change, value=-1)
        self.base.apply_(result)
        for step, change, curvature in self.pairs:
            result.addcmul_((alphas.pop() - result @ change / curvature)[:, None], step)
        return result.view(rows.shape)

    def _apply_to_many(self, rows: Tensor) -> Tensor:
        """Each loop is a triangular solve, and so goes over the rows twice, not for each pair."""
        steps, changes = map(torch.stack, zip(*(pair[:2] for pair in self.pairs)))
        triangle = steps @ changes.T
        alphas = torch.linalg.solve_triangular(triangle, steps @ rows.T, upper=True)
        result = self.base.apply_(torch.addmm(rows, alphas.T, changes, alpha=-1))
        right = triangle.diagonal()[:, None] * alphas - changes @ result.T
        return result.addmm_(torch.linalg.solve_triangular(triangle.T, right, upper=False).T, steps)

    def learn(self, step: Tensor, change: Tensor, expected: Tensor) -> LayerwiseLBFGS:
        base, curvature = self.base.fitted(step, change)
        pairs, kept = (
            (*self.pairs, (step, change, curvature)),
            min(_PAIRS, METRIC_PAIRS // len(step)),
        )
        return replace(self, base=base, pairs=pairs[max(len(pairs) - kept, 0) :])


def _measured(
    point: Point,
    weights: np.ndarray,
    curvatures: np.ndarray | None,
    lr_scales: Tensor | None,
    old: KFAC | None,
) -> KFAC | None:
    count = len(point.evaluation.values)
    weights = np.abs(weights[:count])
    if curvatures is None:
        curvatures, weights = (
            np.zeros(count),
            weights + _UNIFORM_FRACTION * (weights.mean() - weights),
        )
    request = Request(weights, curvatures[:count], old.probes() if old else {})
    moments = point.evaluation.moments(request)
    if moments is None:
        return None
    return KFAC.of(moments, request, point.sizes, point.decays, lr_scales)
