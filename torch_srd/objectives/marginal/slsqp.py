"""The default solver for a smooth inner problem: SciPy's SLSQP, checked."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor
from torch.autograd.functional import jacobian

from ...qp.general import NoSolution

_TOLERANCE = 1e-6  # On the KKT conditions. The value's error is about its square.
_RESTARTS = 3  # SLSQP can stop early on a stale quasi-Newton matrix.


def solve_by_slsqp(
    cost: Callable[[Tensor], Tensor], constraints: Callable[[Tensor], Tensor], start: Tensor
) -> tuple[Tensor, Tensor]:
    from scipy.optimize import minimize, nnls

    def on_arrays(function: Callable[[Tensor], Tensor], factor: float) -> dict[str, Callable]:
        return {
            "fun": lambda y: factor * function(torch.tensor(y)).numpy(force=True),
            "jac": lambda y: factor * jacobian(function, torch.tensor(y)).numpy(),
        }

    y, count = start.numpy(), len(constraints(start))
    slack, slope = on_arrays(constraints, -1), on_arrays(cost, 1)["jac"]
    scale = float(np.linalg.norm(slope(y)))
    options = {"ftol": 1e-16, "maxiter": 300}
    for _ in range(_RESTARTS):
        y = minimize(
            x0=y,
            method="SLSQP",
            constraints=[{"type": "ineq", **slack}] if count else [],
            options=options,
            **on_arrays(cost, 1 / (scale or 1)),
        ).x
        # SLSQP's own verdict is unreliable at this accuracy, so test the KKT conditions.
        gradient, room = slope(y), slack["fun"](y)
        if not (np.isfinite(gradient).all() and np.abs(y).max() < 1e12):
            raise NoSolution("unbounded")
        normals = slack["jac"](y) if count else np.zeros((0, len(y)))
        allowed = _TOLERANCE * np.linalg.norm(normals, axis=1) * (1 + np.linalg.norm(y))
        active, multipliers = room <= allowed, np.zeros(count)
        if active.any():
            multipliers[active] = nnls(normals[active].T, gradient)[0]
        residual = np.linalg.norm(gradient - multipliers @ normals)
        feasible = (room >= -allowed).all()
        if feasible and residual <= _TOLERANCE * max(scale, float(np.linalg.norm(gradient))):
            return torch.from_numpy(y), torch.from_numpy(multipliers)
    raise NoSolution("unbounded, or beyond SLSQP," if feasible else "infeasible")
