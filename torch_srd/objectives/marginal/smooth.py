"""Any smooth convex inner problem, given by its functions."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor
from torch.autograd.functional import jacobian

from ...pieces.layout import Layout
from ...qp.general import NoSolution
from ...tensors import as_tensor, to_array
from ..terms.base import Term
from .base import MarginalObjective, OptimalValue

Solver = Callable[
    [Callable[[Tensor], Tensor], Callable[[Tensor], Tensor], Tensor], tuple[Tensor, Tensor] | None
]
_TOLERANCE = 1e-6  # On the KKT conditions. The value's error is about its square.
_RESTARTS = 3  # SLSQP can stop early on a stale quasi-Newton matrix.


class Marginal(MarginalObjective):
    """The maximum (or minimum) over y of `function(c, y)`, subject to `constraints(c, y)` ≤ 0.

    Here c is the closure's result, in float64. It needs the `marginal` extra.

    Args:
        function: returns a 0-d tensor. It is concave in y for "max", and convex for "min".
        constraints: returns a tensor whose entries are convex in y, or is None.
        start: a vector from which the search for y begins.
        sense: "max" or "min".
        unique: what is unique at every point. "multipliers" holds when the active constraints are
            linearly independent, and serves for a fixed feasible set too. "solution" holds when
            `function` is strongly concave or convex.
        solver: `solver(cost, constraints, start)` minimises the convex `cost(y)` subject to
            `constraints(y)` ≤ 0. It returns y and the multipliers, or None if there is no solution.
            The default is SciPy's SLSQP.
    """

    def __init__(
        self,
        function: Callable[[Any, Tensor], Tensor],
        constraints: Callable[[Any, Tensor], Tensor] | None,
        start: Tensor | ArrayLike,
        *,
        sense: str = "max",
        unique: str = "multipliers",
        solver: Solver | None = None,
    ) -> None:
        super().__init__(sense, unique)
        given = {"function": function, "constraints": constraints or len, "solver": solver or len}
        for name, value in given.items():
            if not callable(value):
                raise TypeError(f"{name} must be callable, got {value!r}.")
        self._function, self._constraints, self._solver = function, constraints, solver
        self._start = as_tensor(start).detach().cpu().double().clone()
        if self._start.ndim != 1 or not len(self._start):
            raise ValueError(f"start must be a vector, got shape {tuple(self._start.shape)}.")

    def _term(self, layout: Layout) -> Term:
        return OptimalValue(self, sum(layout.sizes), partial(_Smooth, self, layout), roundoff=1e-12)


class _Smooth:
    equalities = 0

    def __init__(self, owner: Marginal, layout: Layout, data: np.ndarray, sign: float) -> None:
        self._owner, self._layout, self._sign = owner, layout, sign
        self._data = torch.tensor(data, device="cpu")

    def _cost(self, data: Tensor, y: Tensor) -> Tensor:
        return self._sign * self._owner._function(self._layout.unflatten(data), y).reshape(())

    def _limits(self, data: Tensor, y: Tensor) -> Tensor:
        constraints = self._owner._constraints
        return (
            y[:0] if constraints is None else constraints(self._layout.unflatten(data), y).ravel()
        )

    def solve(
        self, extra: tuple[np.ndarray, np.ndarray] | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        def cost(y: Tensor) -> Tensor:
            if extra is None:
                return self._cost(self._data, y)
            hessian, linear = map(torch.from_numpy, extra)
            return self._cost(self._data, y) + (hessian @ y / 2 + linear) @ y

        solver, start = self._owner._solver or _solve_by_slsqp, self._owner._start
        with torch.enable_grad():
            solution = solver(cost, lambda y: self._limits(self._data, y), start.clone())
        if solution is None:
            raise NoSolution("infeasible or unbounded")
        y, multipliers = (to_array(as_tensor(part)) for part in solution)
        wanted = tuple(start.shape), tuple(self._limits(self._data, start).shape)
        if (y.shape, multipliers.shape) != wanted:
            raise ValueError(
                f"the solver must return y and the multipliers, of shapes {wanted}; got "
                f"{(y.shape, multipliers.shape)}."
            )
        return y, multipliers

    def functions(self, y: np.ndarray) -> tuple[float, np.ndarray]:
        at = torch.from_numpy(y)
        return float(self._cost(self._data, at)), self._limits(self._data, at).numpy(force=True)

    def normals(self, y: np.ndarray) -> np.ndarray:
        if self._owner._constraints is None:
            return np.zeros((0, len(y)))
        return jacobian(lambda z: self._limits(self._data, z), torch.from_numpy(y)).numpy()

    def _gradient(self, y: Tensor, multipliers: np.ndarray, keep: bool) -> Tensor:
        """Return the Lagrangian's gradient in the data, with its graph if `keep`."""
        data = self._data.clone().requires_grad_()
        with torch.enable_grad():
            total = self._cost(data, y) + torch.from_numpy(multipliers) @ self._limits(data, y)
            return torch.autograd.grad(total, data, create_graph=keep, materialize_grads=True)[0]

    def weights(self, y: np.ndarray, multipliers: np.ndarray) -> np.ndarray:
        return self._gradient(torch.from_numpy(y), multipliers, False).numpy()

    def weight_slopes(self, y: np.ndarray, multipliers: np.ndarray) -> np.ndarray:
        at = torch.from_numpy(y)
        along = lambda unit: torch.autograd.functional.jvp(
            lambda z: self._gradient(z, multipliers, True), at, unit
        )[1]
        return torch.stack([along(unit) for unit in torch.eye(len(y), dtype=at.dtype)]).numpy()


def _solve_by_slsqp(
    cost: Callable[[Tensor], Tensor], constraints: Callable[[Tensor], Tensor], start: Tensor
) -> tuple[Tensor, Tensor]:
    """The default solver: SciPy's SLSQP, checked."""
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
