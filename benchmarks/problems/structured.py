"""Seeded random convex problems with classifiers, flat directions, sums of norms and limits."""

import math
import time
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import cross_entropy

from torch_srd import L1, L2, AtMost, Constrained, CVaR, Mean, Objective, Sum, SumOfNorms

from .generated import Generated, draw, optimum_of

#: Each kind's objective, and the loss that its data are drawn for.
KINDS: dict[str, tuple[Objective, str]] = {
    "softmax": (Mean(), "logistic"),
    "softmax under CVaR": (CVaR(0.9), "logistic"),
    "repeated columns": (Mean(), "squared"),
    "group lasso": (Sum(Mean(), SumOfNorms()), "squared"),
    "distances": (SumOfNorms(), "squared"),
    "L1 ball": (Mean(), "squared"),
    "L2 ball": (L1(), "squared"),
    "CVaR limit": (L2(), "squared"),
}
_WIDTH = 3  # The number of classes, and the size of a group.
_STRENGTH = 0.1


@dataclass(frozen=True)
class Structured(Generated):
    @staticmethod
    def of(seed: int, most_parameters: int = 1000) -> "Structured":
        rng, kind = np.random.default_rng(seed), list(KINDS)[seed % len(KINDS)]
        size = _WIDTH * round((min(most_parameters, 600) / _WIDTH) ** rng.beta(1.2, 2.2))
        classifies = kind.startswith("softmax")
        drawn = draw(rng, size // _WIDTH if classifies else size, KINDS[kind][1])
        columns, scale, design, targets, start = drawn
        if classifies:
            # Each row comes with every label, some of them twice, so that nothing separates them.
            extra = torch.bucketize(targets, targets.new_tensor([-0.4, 0.4]))
            labels = torch.cat([torch.arange(_WIDTH).repeat_interleave(len(design)), extra, extra])
            design, targets = design.repeat(_WIDTH + 2, 1), labels.to(design)
            start = (start[:, None] * start.new_tensor([1.0, 0.0, 0.5])).ravel()
        elif kind == "repeated columns":
            design[:, -1] = design[:, 0]
        elif kind == "distances":
            design, targets = (each[: len(each) // 2 * 2] for each in (design, targets))
        return Structured(kind, KINDS[kind][1], columns, scale, design, targets, start)

    @property
    def objective(self) -> Objective:
        return KINDS[self.family][0]

    @cached_property
    def _units(self) -> Tensor:
        return self.design.square().mean(dim=0).sqrt()

    @cached_property
    def _limit(self) -> float:
        """Half of what the least-squares fit has, or halfway from its CVaR to that of 0."""
        design, targets = (self.design / self._units).double(), self.targets.double()
        fit = torch.from_numpy(np.linalg.lstsq(design.numpy(), targets.numpy(), rcond=1e-2)[0])
        if self.family == "CVaR limit":
            return float(
                sum(CVaR(0.25)((design @ x - targets).square()) for x in (fit, 0 * fit)) / 2
            )
        return float(fit.norm(1 if self.family == "L1 ball" else 2) / 2)

    def pieces(self, x: Tensor) -> object:
        kind, scale = self.family, self.scale
        if kind.startswith("softmax"):
            logits = self.design @ x.view(-1, _WIDTH)
            return scale * cross_entropy(logits, self.targets.long(), reduction="none")
        residuals, sizes = self.design @ x - self.targets, self._units * x
        if kind == "group lasso":
            return scale * residuals.square(), scale * _STRENGTH * sizes.view(-1, _WIDTH)
        if kind == "L1 ball":
            return Constrained(scale * residuals.square(), AtMost(L1(), sizes, self._limit))
        if kind == "L2 ball":
            return Constrained(scale * residuals, AtMost(L2(), sizes, self._limit))
        if kind == "CVaR limit":
            return Constrained(scale * sizes, AtMost(CVaR(0.25), residuals.square(), self._limit))
        return scale * (residuals.view(-1, 2) if kind == "distances" else residuals.square())

    def excess(self, x: Tensor) -> float:
        """A broken limit counts as well, relative to 1 + its size."""
        exact = replace(self, scale=1.0, design=self.design.double(), targets=self.targets.double())
        result, broken, optimum = exact.pieces(x.double()), -math.inf, self.reference[0]
        if isinstance(result, Constrained):
            result, limit = result.pieces, result.inequalities
            broken = (float(limit.objective(limit.pieces)) - limit.limit) / (1 + limit.limit)
        return max((float(self.objective(result)) - optimum) / (1 + abs(optimum)), broken)

    @cached_property
    def reference(self) -> tuple[float, float]:
        import cvxpy as cp

        from .convex import translate

        kind, limits = self.family, []
        design, targets = self.design.double().numpy(), self.targets.double().numpy()
        design = design / np.sqrt(np.square(design).mean(axis=0))
        if kind in ("softmax", "softmax under CVaR", "repeated columns", "distances"):
            design = np.linalg.qr(design[:, :-1] if kind == "repeated columns" else design)[0]
            design *= math.sqrt(len(design))
        limit = self._limit if kind.endswith(("ball", "limit")) else None
        started, x = time.perf_counter(), cp.Variable(design.shape[1])
        residuals = design @ x - targets
        if kind.startswith("softmax"):
            logits = design @ cp.Variable((design.shape[1], _WIDTH))
            chosen = cp.sum(cp.multiply(logits, np.eye(_WIDTH)[targets.astype(int)]), axis=1)
            goal = translate(self.objective, cp.log_sum_exp(logits, axis=1) - chosen)
        elif kind == "distances":
            goal = cp.sum(cp.norm(cp.reshape(residuals, (-1, 2), order="C"), axis=1))
        elif kind == "L2 ball":
            goal, limits = cp.norm1(residuals), [cp.norm(x) <= limit]
        elif kind == "CVaR limit":
            goal, limits = cp.norm(x), [translate(CVaR(0.25), cp.square(residuals)) <= limit]
        else:
            goal = cp.sum_squares(residuals) / len(design)
            limits = [cp.norm1(x) <= limit] if kind == "L1 ball" else []
        if kind == "group lasso":
            goal += _STRENGTH * cp.sum(cp.norm(cp.reshape(x, (-1, _WIDTH), order="C"), axis=1))
        return optimum_of(cp.Problem(cp.Minimize(goal), limits)), time.perf_counter() - started
