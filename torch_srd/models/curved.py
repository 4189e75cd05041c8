"""The model of a curved h, from the whole Jacobian: min over u of h(c + Z u) + ‖u‖²/2ε.

A smooth h gets Newton's method. Kinked terms beside it stay exact: each iteration solves their QP
or conic problem. Sums of norms, limits and eigenvalues get an interior-point method.
"""

from __future__ import annotations

import math

import numpy as np
import torch

from ..metrics.base import Metric
from ..objectives.terms.composite import Composite
from ..problem.point import Point
from ..qp import DenseGram, FactoredGram, solve_qp
from ..qp.conic.dense import DenseSystem
from ..tensors import FLOAT64_EPS, to_array, to_tensor
from .cuts import Cuts, atom_at
from .decomposition import column_model
from .direction import Direction
from .exact import ExactModel
from .polyhedral import Factored
from .semidefinite import Semidefinite
from .state import ModelState

_MOST_SOLVES = 60  # For the probes. Each is an iteration of its own.
_MOST_ITERATIONS = 40  # More are a sign of a kink.
_LENGTHS = [0.5**halvings for halvings in range(25)]  # Backtracking.
# Newton's method ends once this fraction of the model's decrease is left to gain.
_ACCURACY = 1e-3
# The same for the cones. The next step makes up for it.
_CONIC_ACCURACY = 1e-6
# A value that is right to rounding fixes the weights only to about this.
_IMBALANCE = 1e-6
_ROUNDING = 8 * FLOAT64_EPS


class Curved(ExactModel):
    """At a kink that its solver cannot pass, it gives way to column generation."""

    name = "jacobian"
    has_jacobian = True

    def __init__(self, point: Point, past: ModelState, metric: Metric) -> None:
        self._columns: ExactModel | None = None
        super().__init__(point, past, metric)
        self.use(metric)

    def use(self, metric: Metric) -> None:
        point, self.metric = self.point, metric
        self._factored = Factored(point, metric)
        objective, rows = point.objective, self._factored.rows
        self._solver: Semidefinite | Conic | Smooth
        if block := objective.eigenvalue:
            self._solver = Semidefinite(objective, block, rows)
        elif objective.needs_cones and not objective.has_smooth_terms:
            self._solver = Conic(point, rows)
        else:
            self._solver = Smooth(objective, rows, point.settings.solver)
        if self._columns is not None:
            self._columns.use(metric)

    def propose(self, epsilon: float, trial: Point | None = None) -> Direction:
        # Once a kink has shown, it is likely to be there for the next ε too.
        direction = self._by_solver(epsilon, trial) if self._columns is None else None
        return direction or self._by_columns(epsilon, trial)

    @property
    def allowance(self) -> float:
        return min(super().allowance, _MOST_SOLVES)

    def _by_solver(self, epsilon: float, trial: Point | None) -> Direction | None:
        point, values = self.point, self.point.values
        if trial is not None:
            values = trial.values - to_array(point.jacobian @ (trial.x - point.x))
        with np.errstate(all="ignore"):
            if (found := self._solver.solve(values, epsilon)) is None:
                return None
        (u, weights), rows = found, point.jacobian
        gap, preconditioned = point.gap(weights, 0.0), self._factored.step(u / -epsilon)
        gradient = to_tensor(weights, rows) @ rows
        mass = self._solver.mass if isinstance(self._solver, Conic) else None
        return Direction(epsilon, weights, gap, gradient, preconditioned, weights, rows, True, mass)

    def _by_columns(self, epsilon: float, trial: Point | None) -> Direction:
        if self._columns is None:
            point = self.point
            cuts = Cuts.at(point, *atom_at(point), point.jacobian)
            if isinstance(self._solver, Semidefinite) and (atoms := self._solver.atoms) is not None:
                cuts += Cuts.at(point, atoms, np.zeros(len(atoms)), point.jacobian)
            self._columns = column_model(point, self.past, self.metric, cuts)
        return self._columns.propose(epsilon, trial)


class Conic:
    """Sums of norms, and limits."""

    def __init__(self, point: Point, rows: np.ndarray) -> None:
        cones = point.objective.conic_set
        assert cones is not None and cones.fixed is not None
        self._objective, self._cones, self._sizes = point.objective, cones, np.abs(point.maximiser)
        self._rows, self._slope = cones.lift(rows), cones.fixed @ rows
        #: The size of each weight of the last solve, before any cancellation.
        self.mass = self._sizes

    def solve(self, values: np.ndarray, epsilon: float) -> tuple[np.ndarray, np.ndarray] | None:
        """Return the step in the rows' coordinates, and the weights."""
        problem = self._objective.conic_problem(
            DenseSystem(self._rows, epsilon), values, self._slope
        )
        found = problem.solve(float(self._sizes @ np.abs(values)), _CONIC_ACCURACY)
        if not np.isfinite(found.error):
            return None
        self.mass = self._cones.mass(found.variables)
        return found.step, self._cones.weights(found.variables)


class Smooth:
    """Newton's method."""

    def __init__(self, objective: Composite, rows: np.ndarray, solver: str) -> None:
        self._objective, self._rows, self._solver = objective, rows, solver
        self._cones = objective.conic_set if objective.needs_cones else None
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
        elif (kinks := self._objective.kinks) is not None:
            assert self._variables is not None
            weights[kinks[0]] = kinks[1].weights(self._variables)
        return weights

    def _newton_step(
        self, pieces: np.ndarray, weights: np.ndarray, u: np.ndarray, epsilon: float
    ) -> tuple[np.ndarray, float] | None:
        """Return the move, and what it gains to first order."""
        rows, objective = self._rows, self._objective
        if (matrix := objective.hessian(pieces, weights, rows)) is None:
            return None
        diagonal = np.einsum("ii->i", matrix)
        diagonal += 1 / epsilon + _ROUNDING * len(diagonal) * diagonal
        if objective.kinks is None and self._cones is None:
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
        assert self._objective.kinks is not None
        return self._objective.kinks[0]

    def _by_qp(
        self, slope: np.ndarray, rows: np.ndarray, pieces: np.ndarray, weights: np.ndarray
    ) -> tuple[np.ndarray, float]:
        """Return the gradient in coordinates where the metric is I, and the kinked terms' gap."""
        assert self._objective.kinks is not None
        index, weight_set = self._objective.kinks
        factor = weight_set.lift(rows)
        tall = len(factor) > 2 * len(slope)
        gram = FactoredGram(factor) if tall else DenseGram(factor @ factor.T)
        start = weight_set.variables(weights[index]) if self._variables is None else self._variables
        levels = weight_set.lift(pieces[index])
        self._variables = solve_qp(
            gram, levels - factor @ slope, 1.0, weight_set, start, self._solver
        )
        gap = float((weight_set.maximiser(levels) - self._variables) @ levels)
        return slope + self._variables @ factor, gap

    def _by_cones(
        self, slope: np.ndarray, rows: np.ndarray, pieces: np.ndarray, weights: np.ndarray
    ) -> tuple[np.ndarray, float]:
        cones = self._cones
        assert cones is not None
        system = DenseSystem(rows * cones.sign[:, None], 1.0)
        problem = self._objective.conic_problem(system, pieces, slope)
        found = problem.solve(float(np.abs(weights) @ np.abs(pieces)), _CONIC_ACCURACY)
        self._variables, levels = found.variables, cones.lift(pieces)
        return -found.step, self._objective.conic_value(levels) - float(found.variables @ levels)
