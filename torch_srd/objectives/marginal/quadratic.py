"""A quadratic inner problem with linear constraints."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from ...pieces.layout import Layout
from ...qp.general import NoSolution, QuadraticProgram
from ..terms.base import Term
from .base import MarginalObjective, OptimalValue


class MarginalQP(MarginalObjective):
    """The minimum (or maximum) over y of yᵀPy/2 + q·y + r, subject to Gy ≤ h and Ay = b.

    The closure returns `(P, q, G, h)`, then `A, b` if there are equalities, then the 0-d `r` if
    there is one. Any of them may depend on the parameters. It needs the `marginal` extra.

    Args:
        sense: "min", with P positive semidefinite, or "max", with P negative semidefinite.
        unique: what is unique at every point. "multipliers" holds when the active constraints are
            linearly independent, and serves for a fixed feasible set too. "solution" holds when P
            is definite.
    """

    def __init__(self, sense: str = "min", unique: str = "multipliers") -> None:
        super().__init__(sense, unique)

    def _term(self, layout: Layout) -> Term:
        shapes = list(layout.shapes)
        blocks = shapes[: len(shapes) // 2 * 2]
        size = layout.sizes[1] if len(shapes) > 1 else 0
        wanted = [(k, size)[:ndim] for k in layout.sizes[1::2] for ndim in (2, 1)]
        if not (size and 4 <= len(shapes) <= 7 and blocks == wanted) or (
            len(shapes) % 2 and layout.sizes[-1] != 1
        ):
            raise ValueError(
                "MarginalQP needs the closure to return (P, q, G, h), then optionally A, b, then "
                f"optionally a 0-d r, of shapes (k, k), (k,), (j, k), (j,), …; got {shapes}."
            )
        return OptimalValue(self, sum(layout.sizes), partial(_Quadratic, layout), roundoff=1e-13)


class _Quadratic:
    def __init__(self, layout: Layout, data: np.ndarray, sign: float) -> None:
        flat_parts = np.split(data, np.cumsum(layout.sizes)[:-1])
        parts = [part.reshape(shape) for part, shape in zip(flat_parts, layout.shapes)]
        self._sign, self._has_constant = sign, len(parts) % 2 == 1
        self._constant = sign * parts.pop().item() if self._has_constant else 0.0
        self.equalities = len(parts[5]) if len(parts) > 4 else 0
        self._program = QuadraticProgram(
            sign * (parts[0] + parts[0].T) / 2,
            sign * parts[1],
            np.vstack(parts[2::2]),
            np.concatenate(parts[3::2]),
            self.equalities,
        )

    def solve(
        self, extra: tuple[np.ndarray, np.ndarray] | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        program = self._program
        if extra is not None:
            hessian, linear = program.hessian + extra[0], program.linear + extra[1]
            return replace(program, hessian=hessian, linear=linear).solve()
        # The shift allows for a singular P that was formed in float32.
        shift = 1e-6 * np.abs(program.hessian).sum(axis=0).max() + 1e-300
        try:
            np.linalg.cholesky(program.hessian + shift * np.eye(len(program.linear)))
        except np.linalg.LinAlgError:
            kind = "positive" if self._sign > 0 else "negative"
            raise NoSolution(f"not convex, because P is not {kind} semidefinite,") from None
        return program.solve()

    def functions(self, y: np.ndarray) -> tuple[float, np.ndarray]:
        program = self._program
        value = (program.hessian @ y / 2 + program.linear) @ y + self._constant
        return float(value), program.rows @ y - program.limits

    def normals(self, y: np.ndarray) -> np.ndarray:
        return self._program.rows

    def weights(self, y: np.ndarray, multipliers: np.ndarray) -> np.ndarray:
        parts = [self._sign * np.outer(y, y / 2).ravel(), self._sign * y]
        for block in np.split(multipliers, [len(multipliers) - self.equalities]):
            parts += [np.outer(block, y).ravel(), -block]
        return np.concatenate([*parts, np.full(int(self._has_constant), self._sign)])

    def weight_slopes(self, y: np.ndarray, multipliers: np.ndarray) -> np.ndarray:
        # The weights are quadratic in y, so central differences are exact.
        along = lambda unit: (
            self.weights(y + unit, multipliers) - self.weights(y - unit, multipliers)
        )
        return np.array([along(unit) / 2 for unit in np.eye(len(y))])
