"""Seeded random convex problems over every objective, size, scale, conditioning and dtype."""

import math
import time
import warnings
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

import torch_srd as srd
from torch_srd import Objective, Result, Status, minimize


def _hellinger(ratios: Tensor) -> Tensor:
    return (ratios.sqrt() - 1) ** 2


#: Each objective, the losses that suit it, and the most parameters that cvxpy can check.
FAMILIES: dict[str, tuple[Objective, tuple[str, ...], int]] = {
    "Max": (srd.Max(), ("squared", "logistic"), 1000),
    "MaxAbs": (srd.MaxAbs(), ("residual",), 1000),
    "Mean": (srd.Mean(), ("squared", "logistic"), 1000),
    "L1": (srd.L1(), ("residual",), 1000),
    "L2": (srd.L2(), ("residual",), 1000),
    "Hinge": (srd.Hinge(), ("margin",), 1000),
    "CVaR": (srd.CVaR(0.25), ("squared", "logistic"), 1000),
    "TopK": (srd.TopK(3), ("squared",), 1000),
    "Spectral": (srd.Spectral.extremile(2), ("squared", "logistic"), 30),
    "ChiSquare": (srd.ChiSquare(radius=0.2), ("squared", "logistic"), 1000),
    "KL": (srd.KL(radius=0.1), ("squared", "logistic"), 300),
    "PhiDivergence": (srd.PhiDivergence(_hellinger, radius=0.05), ("squared",), 300),
    "MaxEigenvalue": (srd.MaxEigenvalue(), ("matrix",), 20),
    "Sum": (srd.Sum(srd.Mean(), srd.L1()), ("lasso",), 1000),
}
_LASSO = 0.05


@dataclass(frozen=True)
class Generated:
    """`scale` · objective(loss(`design` x − `targets`)), from `start`."""

    family: str
    loss: str
    columns: str
    scale: float
    design: Tensor
    targets: Tensor
    start: Tensor

    @staticmethod
    def of(seed: int, most_parameters: int = 1000) -> "Generated":
        rng = np.random.default_rng(seed)
        family = list(FAMILIES)[seed % len(FAMILIES)]
        _, losses, most = FAMILIES[family]
        # Most problems are small, and about one in thirty has more than 300 parameters.
        size = round(min(most, most_parameters) ** rng.beta(1.2, 2.2))
        loss = str(rng.choice(losses))
        return Generated(family, loss, *draw(rng, size, loss))

    def __str__(self) -> str:
        rows, size = self.design.shape
        return f"{self.family}, {self.loss}, {rows} x {size} {self.columns}, {self.start.dtype}"

    @property
    def objective(self) -> Objective:
        return FAMILIES[self.family][0]

    def pieces(self, x: Tensor) -> Tensor | tuple[Tensor, Tensor]:
        residuals = self.design @ x - self.targets
        if self.loss == "lasso":
            return self.scale * residuals.square(), self.scale * _LASSO * x
        if self.loss == "matrix":
            return self.scale * residuals.view(math.isqrt(len(residuals)), -1)
        losses = {"squared": torch.square, "logistic": torch.nn.functional.softplus}
        return self.scale * losses.get(self.loss, torch.positive)(residuals)

    def solve(self, max_steps: int = 2000) -> Result:
        return minimize(self.pieces, self.start, self.objective, max_steps=max_steps)

    def excess(self, x: Tensor) -> float:
        """Return how far f(x) is above the optimum, in float64 and relative to 1 + the optimum."""
        exact = replace(self, scale=1.0, design=self.design.double(), targets=self.targets.double())
        optimum = self.reference[0]
        return (float(self.objective(exact.pieces(x.double()))) - optimum) / (1 + abs(optimum))

    def verdict(self, result: Result) -> str:
        """Return "right", "false", or how a run ended that made no claim."""
        near = self.excess(result.x) <= (1e-6 if self.start.dtype == torch.float64 else 1e-2)
        if result.status is Status.CONVERGED:
            return "right" if near else "false"
        return f"{result.status.name} {'at' if near else 'above'} the optimum"

    @cached_property
    def reference(self) -> tuple[float, float]:
        """cvxpy's optimum, or NaN, and its seconds. It is spared the scale and the conditioning."""
        import cvxpy as cp

        from .convex import translate

        design, targets = self.design.double().numpy(), self.targets.double().numpy()
        units = np.linalg.norm(design, axis=0) / math.sqrt(len(design))
        design = design / units
        if self.loss != "lasso":
            design = np.linalg.qr(design)[0] * math.sqrt(len(design))
        started, x = time.perf_counter(), cp.Variable(design.shape[1])
        residuals = design @ x - targets
        if self.loss == "lasso":
            goal = cp.sum_squares(residuals) / len(design) + _LASSO * cp.norm1(x / units)
        elif self.loss == "matrix":
            matrix = cp.reshape(residuals, (math.isqrt(len(design)),) * 2, order="C")
            goal = cp.lambda_max((matrix + matrix.T) / 2)
        else:
            loss = {"squared": cp.square, "logistic": cp.logistic}.get(self.loss, lambda r: r)
            goal = translate(self.objective, loss(residuals))
        return optimum_of(cp.Problem(cp.Minimize(goal))), time.perf_counter() - started


def optimum_of(problem: Any) -> float:
    """Return NaN unless cvxpy is sure."""
    import cvxpy as cp

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        # On some processors the default steps end just short of the tolerance.
        for options in ({}, {"max_step_fraction": 0.9}):
            with suppress(cp.SolverError):
                problem.solve(cp.CLARABEL, **options)
            if problem.status == cp.OPTIMAL:
                return float(problem.value)
    return math.nan


def draw(
    rng: np.random.Generator, size: int, loss: str
) -> tuple[str, float, Tensor, Tensor, Tensor]:
    """Return the kind of columns, the scale, the design, the targets and the start."""
    columns = str(rng.choice(["plain", "raw", "collinear"]))
    design, targets = _data(rng, size, loss)
    if columns == "collinear" and (half := size // 2):
        design[:, -half:] = design[:, :half] + 10 ** rng.uniform(-5, -2) * design[:, -half:]
    start = rng.normal(size=size) * rng.choice([0, 1, 100], p=[0.5, 0.4, 0.1])
    if columns == "raw":
        units = 10 ** rng.uniform(-2, 4, size)
        design, start = design * units, start / units
    dtype = torch.float32 if rng.random() < 0.25 else torch.float64
    tensors = (torch.tensor(each, dtype=dtype) for each in (design, targets, start))
    return columns, 10 ** rng.uniform(-4, 4), *tensors


def _data(rng: np.random.Generator, size: int, loss: str) -> tuple[np.ndarray, np.ndarray]:
    """Return a design and targets whose problem has a minimiser."""
    if loss == "matrix":
        side = math.isqrt(2 * size) + int(rng.integers(2, 6))
        matrices = rng.normal(size=(size + 1, side, side))
        matrices += matrices.transpose(0, 2, 1)
        matrices -= np.eye(side) * np.trace(matrices, axis1=1, axis2=2)[:, None, None] / side
        return matrices[1:].reshape(size, -1).T.copy(), matrices[0].ravel()
    rows = math.ceil(size * rng.uniform(1.3, 2 if size > 100 else 6)) + int(rng.integers(1, 20))
    if loss == "residual" and rng.random() < 0.1:
        rows = int(rng.integers(1, size + 1))
    design = rng.normal(size=(rows, size)) + rng.choice([0, 3])
    if loss in ("logistic", "margin"):
        # Rows with a positive combination of zero cannot all fall together.
        mix = rng.uniform(0.5, 1.5, rows)
        design -= mix @ design / mix.sum()
        return design, rng.normal(size=rows) - (loss == "margin")
    return design, design @ rng.normal(size=size) + rng.standard_t(4, rows)
