"""The subproblem of a curved h, by Newton's method on min over u of h(c + Z u) + ‖u‖²/2ε.

Kinked terms beside the curved ones stay exact: each iteration solves their QP or conic problem.
"""

from __future__ import annotations

import math

import numpy as np
import torch

from ..objectives.adapter.structure import Structure
from ..qp import DenseGram, FactoredGram, solve_qp
from ..qp.conic.dense import DenseSystem
from ..tensors import FLOAT64_EPS
from .conic import ACCURACY

_MOST_ITERATIONS = 40  # More are a sign of a kink.
_LENGTHS = [0.5**halvings for halvings in range(25)]  # Backtracking.
# It ends once this fraction of the model's decrease is left to gain.
_ACCURACY = 1e-3
# A value that is right to rounding fixes the weights only to about this.
_IMBALANCE = 1e-6
_ROUNDING = 8 * FLOAT64_EPS


class Newton:
    #: When it fails, it leaves no weights to go on from.
    atoms = None

    def __init__(self, objective: Structure, rows: np.ndarray, solver: str) -> None:
        self._objective, self._rows, self._solver = objective, rows, solver
        self._cones = objective.terms.conic if objective.terms.need_cones else None
        self._variables: np.ndarray | None = None

    def solve(self, values: np.ndarray, epsilon: float) -> tuple[np.ndarray, np.ndarray] | None:
        """Return u and the weights, or None if a kink of a curved term is in the way."""
        objective, rows = self._objective, self._rows
        u, pieces = np.zeros(rows.shape[1]), values
        first = height = objective.value(values)
        weights, lengths = objective.maximiser(values), np.sqrt(np.einsum("ij,ij->i", rows, rows))
        for _ in range(_MOST_ITERATIONS):
            if (found := self._newton_step(pieces, weights, u, epsilon)) is None:
                return None
            move, gain = found
            noise = _ROUNDING * float(np.abs(weights) @ (np.abs(values) + np.abs(pieces)))
            for length in _LENGTHS:
                trial = u + length * move
                pieces = values + rows @ trial
                reached = objective.value_or_infinity(pieces) + trial @ trial / (2 * epsilon)
                if reached <= height - 0.1 * length * gain + noise:
                    break
            else:
                return None
            # A high ρ magnifies the QP's rounding, so a gain may be promised that never comes.
            spent = min(gain, height - reached) <= noise
            u, height, weights = trial, reached, self._weights(pieces)
            allowed = _ACCURACY * (first - height) + noise
            # Near a kink the gain is small too, but the weights do not balance the step.
            error = math.hypot(*(weights @ rows + u / epsilon).tolist())
            balanced = epsilon * error * error <= 2 * allowed
            if length == 1 and balanced:
                return u, weights
            if spent and error <= _IMBALANCE * float(np.abs(weights) @ lengths):
                return u, weights
        return None

    def _weights(self, pieces: np.ndarray) -> np.ndarray:
        weights = self._objective.maximiser(pieces)
        if (cones := self._cones) is not None:
            assert self._variables is not None
            weights[cones.index] = cones.weights(self._variables)[cones.index]
        elif (kinks := self._objective.terms.kinks) is not None:
            assert self._variables is not None
            weights[kinks[0]] = kinks[1].weights(self._variables)
        return weights

    def _newton_step(
        self, pieces: np.ndarray, weights: np.ndarray, u: np.ndarray, epsilon: float
    ) -> tuple[np.ndarray, float] | None:
        """Return the move, and what it gains to first order."""
        rows, terms = self._rows, self._objective.terms
        if (matrix := terms.hessian(pieces, weights, rows)) is None:
            return None
        diagonal = np.einsum("ii->i", matrix)
        diagonal += 1 / epsilon + _ROUNDING * len(diagonal) * diagonal
        if terms.kinks is None and self._cones is None:
            slope = weights @ rows + u / epsilon
            try:
                move = -np.linalg.solve(matrix, slope)
            except np.linalg.LinAlgError:
                return None
            return (move, gain) if (gain := -float(slope @ move)) >= 0 else None
        root, failed = torch.linalg.cholesky_ex(torch.from_numpy(matrix))
        if failed:
            return None
        smooth = weights.copy()
        smooth[index := self._kinked_pieces] = 0
        stacked = torch.from_numpy(np.vstack([smooth @ rows + u / epsilon, rows[index]]))
        halves = torch.linalg.solve_triangular(root.T, stacked, upper=True, left=False).numpy()
        solve = self._by_qp if self._cones is None else self._by_cones
        total, gap = solve(halves[0], halves[1:], pieces, weights)
        back = torch.linalg.solve_triangular(root.T, torch.from_numpy(total[:, None]), upper=True)
        return -back.numpy()[:, 0], gap + float(total @ total)

    @property
    def _kinked_pieces(self) -> np.ndarray:
        if self._cones is not None:
            return self._cones.index
        assert self._objective.terms.kinks is not None
        return self._objective.terms.kinks[0]

    def _by_qp(
        self, slope: np.ndarray, rows: np.ndarray, pieces: np.ndarray, weights: np.ndarray
    ) -> tuple[np.ndarray, float]:
        """Return the gradient in coordinates where the metric is I, and the kinked terms' gap."""
        assert self._objective.terms.kinks is not None
        index, weight_set = self._objective.terms.kinks
        factor = weight_set.lift(rows)
        tall = len(factor) > 2 * len(slope)
        gram = FactoredGram(factor) if tall else DenseGram(factor @ factor.T)
        start = weight_set.variables(weights[index]) if self._variables is None else self._variables
        polytope, levels = weight_set.polytope, weight_set.lift(pieces[index])
        self._variables = solve_qp(
            gram, levels - factor @ slope, 1.0, polytope, start, self._solver
        )
        gap = float((polytope.maximiser(levels) - self._variables) @ levels)
        return slope + self._variables @ factor, gap

    def _by_cones(
        self, slope: np.ndarray, rows: np.ndarray, pieces: np.ndarray, weights: np.ndarray
    ) -> tuple[np.ndarray, float]:
        cones = self._cones
        assert cones is not None
        problem = cones.problem(DenseSystem(rows * cones.sign[:, None], 1.0), pieces, slope)
        found = problem.solve(float(np.abs(weights) @ np.abs(pieces)), ACCURACY)
        self._variables, levels = found.variables, cones.lift(pieces)
        return -found.step, cones.support(levels) - float(found.variables @ levels)
