"""Reference solutions by cvxpy. Import this module lazily: cvxpy is slow to load."""

from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np

from torch_srd import L1, CVaR, Max, MaxAbs, Mean, Objective

TOLERANCE = 1e-10


def _cvar(objective: CVaR, pieces: cp.Expression) -> cp.Expression:
    # Rockafellar and Uryasev's form is exact for a fractional alpha·m too.
    threshold = cp.Variable()
    return threshold + cp.sum(cp.pos(pieces - threshold)) / (objective.alpha * pieces.size)


# One entry per objective. Variables that an entry introduces are minimised over.
TRANSLATIONS: dict[type[Objective], Callable[[Any, cp.Expression], cp.Expression]] = {
    Max: lambda _, pieces: cp.max(pieces),
    MaxAbs: lambda _, pieces: cp.max(cp.abs(pieces)),
    Mean: lambda _, pieces: cp.sum(pieces) / pieces.size,
    L1: lambda _, pieces: cp.sum(cp.abs(pieces)),
    CVaR: _cvar,
}
LOSSES = {"residual": lambda residuals: residuals, "absolute": cp.abs, "squared": cp.square}


def translate(objective: Objective, pieces: cp.Expression) -> cp.Expression:
    """Return ``objective`` of ``pieces`` as an expression to minimise."""
    if type(objective) not in TRANSLATIONS:
        raise TypeError(f"{type(objective).__name__} has no cvxpy form: add one to TRANSLATIONS")
    return TRANSLATIONS[type(objective)](objective, pieces)


def solve_regression(
    design: np.ndarray, targets: np.ndarray, objective: Objective, loss: str
) -> float:
    """Return the least value of ``objective`` over the losses of ``design @ x - targets``."""
    pieces = LOSSES[loss](design @ cp.Variable(design.shape[1]) - targets)
    problem = cp.Problem(cp.Minimize(translate(objective, pieces)))
    problem.solve(cp.CLARABEL, tol_gap_abs=TOLERANCE, tol_gap_rel=TOLERANCE, tol_feas=TOLERANCE)
    if problem.status != cp.OPTIMAL:
        raise RuntimeError(f"Clarabel ended {problem.status!r} on {objective!r} of {loss!r} losses")
    return float(problem.value)
