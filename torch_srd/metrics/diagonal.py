"""The metric before any curvature is known."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ..pieces.evaluation import norm
from ..records import record
from .base import Metric


@record("diagonal", "scale shares")
@dataclass(frozen=True)
class Diagonal(Metric):
    """H = `scale` · diag(`shares`)."""

    scale: float
    shares: Tensor | None

    @staticmethod
    def unit_step(gradient: Tensor, shares: Tensor | None, sizes: Tensor | None = None) -> Diagonal:
        """Return the metric whose step along `gradient` has length 1, in units of `sizes`."""
        if sizes is not None:
            gradient = gradient * sizes
            shares = sizes.square() if shares is None else sizes.square() * shares
        length = norm(gradient)
        return Diagonal(1 / length if length > 1e-150 else 1.0, shares)

    def apply(self, rows: Tensor) -> Tensor:
        return rows * (self.scale if self.shares is None else self.scale * self.shares)

    def learn(self, step: Tensor, change: Tensor, expected: Tensor) -> Diagonal:
        """Return the multiple of this metric that best explains the pair."""
        energy = float(change.dot(self.apply(change)))
        fit = self.scale * (float(step.dot(change)) / energy) if energy else 0.0
        return Diagonal(fit, self.shares) if 0 < fit < math.inf else self

    def root(self, like: Tensor) -> Tensor:
        return self.apply(torch.ones_like(like)).sqrt().diag()
