"""The metric before any curvature is known."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ..records import record
from ..tensors import norm
from .base import Metric


@record("diagonal", "scale", shares="lr_scales")
@dataclass(frozen=True)
class Diagonal(Metric):
    """H = `scale` · diag(`lr_scales`)."""

    scale: float
    lr_scales: Tensor | None

    @staticmethod
    def unit_step(gradient: Tensor, lr_scales: Tensor | None) -> Diagonal:
        """Return the metric whose step along `gradient` has length 1."""
        length = norm(gradient)
        return Diagonal(1 / length if length > 1e-150 else 1.0, lr_scales)

    def apply(self, rows: Tensor) -> Tensor:
        return rows * (self.scale if self.lr_scales is None else self.scale * self.lr_scales)

    def learn(self, step: Tensor, change: Tensor, expected: Tensor) -> Diagonal:
        """Return the multiple of this metric that best explains the pair."""
        squared_metric_norm = float(change.dot(self.apply(change)))
        fit = (
            self.scale * (float(step.dot(change)) / squared_metric_norm)
            if squared_metric_norm
            else 0.0
        )
        return Diagonal(fit, self.lr_scales) if 0 < fit < math.inf else self

    def root(self, like: Tensor) -> Tensor:
        return self.apply(torch.ones_like(like)).sqrt().diag()
