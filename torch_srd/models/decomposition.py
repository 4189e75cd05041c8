"""Column generation for only the terms that need it, as in Dantzig and Wolfe's method (1960).

The polyhedral terms, such as constraints, keep their own variables in the QP. As part of the atoms,
every vertex of theirs would have to be found by pricing.
"""

from __future__ import annotations

import numpy as np

from ..metrics.base import Metric
from ..problem.point import Point
from ..qp import DenseGram, FactoredGram, WeightSet, solve_qp
from ..tensors import FLOAT64_EPS, to_array, to_tensor
from .bundle import MOST_COLUMNS, PRICING_ACCURACY, ColumnGeneration, capacity
from .cuts import Cuts
from .direction import Direction
from .exact import ExactModel
from .polyhedral import Factored
from .state import ModelState


def column_model(point: Point, past: ModelState, metric: Metric, cuts: Cuts) -> ExactModel:
    """Return the model from the whole Jacobian of an h that offers only its maximiser."""
    separates = point.objective.convex and point.objective.kinks is not None
    return (Decomposition if separates else ColumnGeneration)(point, past, metric, cuts)


class Decomposition(ExactModel):
    """The QP's first variables are the fractions of a fixed number of places for atoms."""

    name = "jacobian"
    has_jacobian = True

    def __init__(self, point: Point, past: ModelState, metric: Metric, cuts: Cuts) -> None:
        super().__init__(point, past, metric)
        assert point.objective.kinks is not None
        (self._index, self._kinks), self._rest = point.objective.kinks, point.objective.unkinked
        count = max(capacity(point), len(cuts) + 1)
        # Spare places repeat the first atom. A polyhedral term adds nothing to a penalty.
        places = np.arange(count) * (np.arange(count) < len(cuts))
        self._atoms, self._penalties = cuts.weights[places], cuts.penalties[places]
        self._atoms[:, self._index], self._last_used = 0, -1.0 * (places == 0)
        self._set = WeightSet.product([WeightSet.simplex(count), self._kinks])
        warm = point.maximiser if past.last is None else past.last.weights
        self._variables = np.append(np.eye(1, count), self._kinks.variables(warm[self._index]))
        self._variables, self._most_columns = self._set.repair(self._variables), MOST_COLUMNS
        self.use(metric)

    def use(self, metric: Metric) -> None:
        self.metric, self._factored = metric, Factored(self.point, metric)
        rows = self._factored.rows
        self._factor = np.vstack([self._atoms @ rows, self._kinks.lift(rows[self._index])])

    def propose(self, epsilon: float, trial: Point | None = None) -> Direction:
        point, base, atoms, rows = self.point, self.point.values, self._atoms, self._factored.rows
        if trial is not None:
            base = trial.values - to_array(point.jacobian @ (trial.x - point.x))
        count, first = len(atoms), point.objective.value(base)
        levels = np.append(atoms @ base - self._penalties, self._kinks.lift(base[self._index]))
        for _ in range(self._most_columns):
            variables = self._solve(epsilon, levels)
            image = variables @ self._factor
            linear = base - epsilon * (rows @ image)
            value, weights = self._rest.value(linear), self._rest.maximiser(linear)
            excess = value - (levels[:count] - epsilon * (self._factor[:count] @ image)).max()
            predicted = first - variables @ levels + epsilon * (image @ image)
            rounding = 8 * FLOAT64_EPS * float(np.abs(weights) @ np.abs(linear))
            self._last_used[variables[:count] > 0] = self._last_used.max() + 1
            place = 1 + int(self._last_used[1:].argmin())
            if variables[place] > 0 or not excess > PRICING_ACCURACY * predicted + rounding:
                break
            atoms[place], self._factor[place] = weights, weights @ rows
            self._penalties[place] = self._rest.penalty_of_maximiser(weights, linear, value)
            levels[place] = weights @ base - self._penalties[place]
            self._last_used[place] = self._last_used.max()
        else:
            # Where pricing does not finish, the many solves of one step must not each pay in full.
            self._most_columns = max(self._most_columns // 2, 2)
        return self._direction(epsilon)

    def _solve(self, epsilon: float, levels: np.ndarray) -> np.ndarray:
        factor, solver = self._factor, self.point.settings.solver
        is_tall = len(factor) > 2 * factor.shape[1]
        gram = FactoredGram(factor) if is_tall else DenseGram(factor @ factor.T)
        self._variables = solve_qp(gram, levels, epsilon, self._set, self._variables, solver)
        return self._variables

    def _direction(self, epsilon: float) -> Direction:
        point, (mix, kinked) = self.point, np.split(self._variables, [len(self._atoms)])
        weights, mass = mix @ self._atoms, mix @ np.abs(self._atoms)
        weights[self._index], mass[self._index] = (
            self._kinks.weights(kinked),
            self._kinks.mass(kinked),
        )
        gap = max(point.value - float(weights @ point.values - mix @ self._penalties), 0.0)
        rows, preconditioned = point.jacobian, self._factored.step(self._variables @ self._factor)
        gradient = to_tensor(weights, rows) @ rows
        return Direction(epsilon, weights, gap, gradient, preconditioned, weights, rows, True, mass)

    def _cuts_to_keep(self, direction: Direction) -> tuple[Cuts, np.ndarray]:
        """They are atoms of the whole h, so that any model can go on from them."""
        mix = self._variables[: len(self._atoms)]
        atoms = self._atoms[mix > 0]
        atoms[:, self._index] = direction.weights[self._index]
        cuts = Cuts.at(self.point, atoms, self._penalties[mix > 0], self.point.jacobian)
        return cuts, mix[mix > 0]
