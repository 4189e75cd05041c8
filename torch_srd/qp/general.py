"""Convex quadratic programs with general linear constraints, solved by PIQP."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np


class NoSolution(ArithmeticError):
    """The message says why: the problem is infeasible, unbounded or could not be solved."""


def load_piqp() -> Any:
    try:
        import piqp
    except ImportError as error:
        raise ImportError(
            'marginal functions need the piqp package: pip install "torch_srd[marginal]"'
        ) from error
    return piqp


@dataclass(frozen=True)
class QuadraticProgram:
    """Minimise yᵀ`hessian` y/2 + `linear`·y subject to `rows` y ≤ `limits`.

    The last `equalities` constraints hold with equality.
    """

    hessian: np.ndarray
    linear: np.ndarray
    rows: np.ndarray
    limits: np.ndarray
    equalities: int = 0

    def solve(self) -> tuple[np.ndarray, np.ndarray]:
        """Return a minimiser and the constraints' multipliers."""
        for accuracy in (1e-13, 1e-9):
            if (solution := self._attempt(accuracy)) is not None:
                return solution
        # PIQP often runs out of iterations instead of naming the fault, so ask simpler questions.
        size, count = len(self.linear), len(self.limits)
        if replace(self, hessian=np.eye(size), linear=np.zeros(size))._attempt(1e-9) is None:
            raise NoSolution("infeasible")
        rows = np.vstack([self.rows, self.hessian])
        rays = QuadraticProgram(
            np.eye(size), self.linear, rows, np.zeros(count + size), self.equalities + size
        )._attempt(1e-9)
        if rays is not None and self.linear @ rays[0] < -1e-12 * (self.linear @ self.linear):
            raise NoSolution("unbounded")
        raise NoSolution("too ill-conditioned to solve")

    def _attempt(self, accuracy: float) -> tuple[np.ndarray, np.ndarray] | None:
        piqp = load_piqp()
        solver = piqp.DenseSolver()
        settings = solver.settings
        settings.eps_abs = settings.eps_rel = accuracy
        settings.eps_duality_gap_abs = settings.eps_duality_gap_rel = accuracy
        settings.max_iter = 100
        # PIQP's absolute tolerances assume an objective of size one.
        scale = max(np.abs(self.hessian).max(), np.abs(self.linear).max()) or 1.0
        split = len(self.limits) - self.equalities
        constraints: dict[str, np.ndarray] = {}
        if split:
            constraints.update(G=np.asfortranarray(self.rows[:split]), h_u=self.limits[:split])
        if self.equalities:
            constraints.update(A=np.asfortranarray(self.rows[split:]), b=self.limits[split:])
        solver.setup(np.asfortranarray(self.hessian / scale), self.linear / scale, **constraints)
        if solver.solve() != piqp.PIQP_SOLVED:
            return None
        result = solver.result
        return np.array(result.x), scale * np.concatenate([result.z_u, result.y])
