"""Section 4 of the paper, for any inner problem.

Everything here is written for a minimisation, v(c) = min over y of φ₀(c, y) with φⱼ(c, y) ≤ 0. An
inner maximum is −v for −φ₀. The weights are the gradient of the Lagrangian in the data c.
"""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from ...arguments import check_choice
from ...qp.general import NoSolution, QuadraticProgram, load_piqp
from ...tensors import to_array
from ..base import BuiltIn, bind_to_result
from ..terms.base import Family, Term, Undefined


class InnerProblem(Protocol):
    """The inner minimisation for one value of the data. Equalities are the last constraints."""

    equalities: int

    def solve(
        self, extra: tuple[np.ndarray, np.ndarray] | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return y and the multipliers. With `extra` = (A, b), add yᵀAy/2 + b·y to φ₀."""

    def functions(self, y: np.ndarray) -> tuple[float, np.ndarray]:
        """Return φ₀ and the constraints' values."""

    def normals(self, y: np.ndarray) -> np.ndarray:
        """Return the constraints' gradients in y, as rows."""

    def weights(self, y: np.ndarray, multipliers: np.ndarray) -> np.ndarray:
        """Return the Lagrangian's gradient in the data."""

    def weight_slopes(self, y: np.ndarray, multipliers: np.ndarray) -> np.ndarray:
        """Return the derivative of `weights` along each entry of y, as rows."""


@dataclass(frozen=True)
class Solved:
    data: bytes
    problem: InnerProblem
    y: np.ndarray
    multipliers: np.ndarray


class MarginalObjective(BuiltIn):
    _reads_shapes = True

    def __init__(self, sense: str, unique: str) -> None:
        load_piqp()
        self.sense = check_choice("sense", sense, ("min", "max"))
        self.unique = check_choice("unique", unique, ("multipliers", "solution"))

    def solution(self, data: Tensor | list[Tensor] | tuple[Tensor, ...]) -> Tensor:
        """Return the inner problem's y, for data in the form that the closure returns."""
        term, flat = bind_to_result(self, data)
        assert isinstance(term, OptimalValue)
        return torch.from_numpy(term.solve(to_array(flat)).y.copy())

    def penalty(self, weights: Tensor) -> None:
        return None


class OptimalValue(Term):
    """`inner(data, sign)` is the minimisation of `sign` times the inner objective."""

    convex = False

    def __init__(
        self,
        objective: MarginalObjective,
        size: int,
        inner: Callable[[np.ndarray, float], InnerProblem],
        roundoff: float,
    ) -> None:
        super().__init__(size)
        self._inner, self.roundoff = inner, roundoff
        self._sign = 1.0 if objective.sense == "min" else -1.0
        self._unique_multipliers = objective.unique == "multipliers"
        # Many solutions of a maximum, or many multipliers of a minimum, make a convex kink.
        self.has_valleys = (objective.sense == "max") == self._unique_multipliers
        self._recent: list[Solved] = []

    def value(self, pieces: np.ndarray) -> float:
        solved = self.solve(pieces)
        objective, constraints = solved.problem.functions(solved.y)
        # The Lagrangian is stationary at the solution, so the solver's error enters it squared.
        return self._sign * float(objective + solved.multipliers @ constraints)

    def maximiser(self, pieces: np.ndarray) -> np.ndarray:
        solved = self.solve(pieces)
        return self._sign * solved.problem.weights(solved.y, solved.multipliers)

    def penalty(self, weights: np.ndarray) -> None:
        return None

    def family(self, pieces: np.ndarray, room: int) -> Family:
        build = _over_solutions if self._unique_multipliers else _over_multipliers
        family = build(self.solve(pieces))
        return Family(self._sign * family.basis, family.solve)

    def solve(self, pieces: np.ndarray) -> Solved:
        data = pieces.tobytes()
        for solved in self._recent:
            if solved.data == data:
                return solved
        problem = self._inner(pieces.copy(), self._sign)
        try:
            solved = Solved(data, problem, *problem.solve())
        except NoSolution as error:
            raise Undefined(f"the inner problem is {error} at the current parameters.") from error
        self._recent = [solved, *self._recent[:2]]
        return solved


def _over_solutions(solved: Solved) -> Family:
    """Case 1: minimise φ₀ + (ε/2)‖∇ₓL‖² over feasible y, at the unique multipliers."""
    problem, best, multipliers = solved.problem, solved.y, solved.multipliers
    basis = np.vstack(
        [problem.weights(best, multipliers), problem.weight_slopes(best, multipliers)]
    )
    least = problem.functions(best)[0]

    def solve(gram: np.ndarray, epsilon: float) -> tuple[np.ndarray, float]:
        hessian = epsilon * gram[1:, 1:]
        try:
            y = problem.solve((hessian, epsilon * gram[0, 1:] - hessian @ best))[0]
        except NoSolution:
            y = best
        return np.append(1.0, y - best), problem.functions(y)[0] - least

    return Family(basis, solve)


def _over_multipliers(solved: Solved) -> Family:
    """Case 2: maximise L − (ε/2)‖∇ₓL‖² over the multipliers that keep ∇ᵧL = 0 at the unique y."""
    problem, y, best = solved.problem, solved.y, solved.multipliers
    left, spectrum, _ = np.linalg.svd(problem.normals(y))
    free = left[:, np.count_nonzero(spectrum > 1e-9 * spectrum.max(initial=0)) :]
    first = problem.weights(y, best)
    basis = np.vstack([first, *(problem.weights(y, best + move) - first for move in free.T)])
    cost, signed = -problem.functions(y)[1] @ free, len(best) - problem.equalities

    def solve(gram: np.ndarray, epsilon: float) -> tuple[np.ndarray, float]:
        hessian, linear = epsilon * gram[1:, 1:], cost + epsilon * gram[0, 1:]
        move = np.zeros(len(cost))
        if len(cost):
            with contextlib.suppress(NoSolution):
                move = QuadraticProgram(hessian, linear, -free[:signed], best[:signed]).solve()[0]
        return np.append(1.0, move), float(cost @ move)

    return Family(basis, solve)
