"""Kraft's SLSQP, from SciPy, on the epigraph form."""

from collections.abc import Callable

import numpy as np
import scipy.optimize
import torch
from torch import Tensor

from torch_srd import L1, Max, MaxAbs, Mean, Objective, Sum

from ..problems import Problem
from .scalar import Pieces, flatten

JACOBIANS = ("functional", "jacrev", "jacfwd", "shared")


def slsqp(problem: Problem, jacobian: str = "shared") -> None:
    """Minimise the `Mean` terms plus slacks t, subject to t ≥ ±c(x) for the other terms.

    ``jacobian`` is one of `JACOBIANS`. "shared" differentiates the forward pass that gave the
    values, and the others make a pass of their own.
    """
    if jacobian not in JACOBIANS:
        raise ValueError(f"jacobian must be one of {JACOBIANS}, got {jacobian!r}.")
    x, n = problem.start.numpy(), len(problem.start)
    pieces = _CachedPieces(problem.pieces, jacobian, x)
    weights, index, sign, slack = _epigraph(problem.objective, pieces.result)
    t = np.full(slack.max(initial=-1) + 1, -np.inf)
    np.maximum.at(t, slack, sign * pieces.values(x)[index])

    # The derivatives in t never change, so they are filled in once.
    gradient = np.concatenate((np.zeros(n), np.ones(len(t))))
    normals = np.zeros((len(index), len(gradient)))
    normals[np.arange(len(index)), n + slack] = 1.0
    smooth = weights.any()

    def cost(z: np.ndarray) -> float:
        return z[n:].sum() + (weights.dot(pieces.values(z[:n])) if smooth else 0.0)

    def cost_gradient(z: np.ndarray) -> np.ndarray:
        if smooth:
            gradient[:n] = weights.dot(pieces.jacobian(z[:n]))
        return gradient.copy()

    def margins(z: np.ndarray) -> np.ndarray:
        return z[n:][slack] - sign * pieces.values(z[:n])[index]

    def margin_jacobian(z: np.ndarray) -> np.ndarray:
        normals[:, :n] = -sign[:, None] * pieces.jacobian(z[:n])[index]
        return normals

    scipy.optimize.minimize(
        cost,
        np.concatenate((x, t)),
        jac=cost_gradient,
        method="SLSQP",
        constraints={"type": "ineq", "fun": margins, "jac": margin_jacobian},
        options={"ftol": 1e-16, "maxiter": 10**9},
    )


def _epigraph(objective: Objective, result: Pieces) -> tuple[np.ndarray, ...]:
    """Return the pieces' weights in the cost, and each constraint's piece, sign and slack."""
    terms = zip(objective.terms, result) if isinstance(objective, Sum) else [(objective, result)]
    weights, rows, start, slacks = [], [np.empty((3, 0), dtype=int)], 0, 0
    for term, part in terms:
        kind, size = type(term), len(flatten(part))
        if kind not in (Max, MaxAbs, Mean, L1):
            raise ValueError(f"slsqp takes Max, MaxAbs, Mean, L1 and their sums, got {term!r}.")
        weights.append(np.full(size, 1 / size if kind is Mean else 0.0))
        if kind is not Mean:
            own = np.arange(size)
            slack = slacks + (own if kind is L1 else np.zeros_like(own))
            for sign in (1,) if kind is Max else (1, -1):
                rows.append(np.array([start + own, np.full(size, sign), slack]))
            slacks = slack[-1] + 1
        start += size
    return np.concatenate(weights), *np.hstack(rows)


class _CachedPieces:
    """The pieces and their Jacobian at the latest point, which SciPy asks for several times."""

    def __init__(self, pieces: Callable[[Tensor], Pieces], mode: str, x: np.ndarray) -> None:
        self._pieces, self._mode, self._key = pieces, mode, b""
        self._seeds = torch.eye(len(self.values(x)), dtype=torch.float64)

    def values(self, x: np.ndarray) -> np.ndarray:
        if (key := x.tobytes()) != self._key:
            if not np.isfinite(x).all():
                raise FloatingPointError("SLSQP reached a point that is not finite.")
            self._key, self._jacobian = key, None
            self._x = torch.from_numpy(x.copy()).requires_grad_(self._mode == "shared")
            self.result = self._pieces(self._x)
            self._flat = flatten(self.result)
            self._values = self._flat.detach().numpy()
        return self._values

    def jacobian(self, x: np.ndarray) -> np.ndarray:
        self.values(x)
        if self._jacobian is None:
            self._jacobian = self._differentiate().numpy(force=True)
        return self._jacobian

    def _differentiate(self) -> Tensor:
        if self._mode == "shared":
            row = lambda seed: torch.autograd.grad(self._flat, self._x, seed)[0]
            return torch.vmap(row)(self._seeds)
        flat = lambda x: flatten(self._pieces(x))
        if self._mode == "functional":
            return torch.autograd.functional.jacobian(flat, self._x, vectorize=True)
        transform = torch.func.jacrev if self._mode == "jacrev" else torch.func.jacfwd
        return transform(flat)(self._x)
