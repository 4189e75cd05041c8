"""The subproblem of a curved objective, from the whole Jacobian."""

from __future__ import annotations

import numpy as np

from ..metrics.base import Metric
from ..problem.point import Point
from ..tensors import to_array, to_tensor
from .column_generation import ColumnGeneration
from .conic import Conic
from .cuts import Cuts, atom_at
from .direct import Direct
from .direction import Direction
from .factored import Factored
from .newton import Newton
from .semidefinite import Semidefinite


class Curved:
    """Newton's method. At a kink it gives way to a QP, or failing that to atoms."""

    def __init__(self, point: Point, metric: Metric) -> None:
        self._point = point
        self._columns: ColumnGeneration | None = None
        self.rescale(metric)

    def rescale(self, metric: Metric) -> None:
        point, self._metric = self._point, metric
        self._factored = Factored(point, metric)
        objective, rows = point.objective, self._factored.rows
        self._newton: Semidefinite | Conic | Newton
        if block := objective.terms.eigenvalue:
            self._newton = Semidefinite(objective, block, rows)
        elif objective.terms.need_cones and not objective.terms.smooth:
            self._newton = Conic(point, rows)
        else:
            self._newton = Newton(objective, rows, point.solver)
        self._outer: Direct | None = None
        if self._columns is not None:
            self._columns.rescale(metric)

    def solve(self, epsilon: float, trial: Point | None = None) -> Direction:
        # Once a kink has shown, it is likely to be there for the next ε too.
        direction = self._at_kink(epsilon, trial) if self._outer else None
        if direction is None and self._columns is None:
            direction = self._by_newton(epsilon, trial)
        return direction or self._at_kink(epsilon, trial) or self._by_atoms(epsilon, trial)

    def _by_newton(self, epsilon: float, trial: Point | None) -> Direction | None:
        point, values = self._point, self._point.values
        if trial is not None:
            values = trial.values - to_array(point.jacobian @ (trial.x - point.x))
        with np.errstate(all="ignore"):
            if (found := self._newton.solve(values, epsilon)) is None:
                return None
        (u, weights), rows = found, point.jacobian
        gap, preconditioned = point.gap(weights, 0.0), self._factored.step(u / -epsilon)
        gradient = to_tensor(weights, rows) @ rows
        mass = self._newton.mass if isinstance(self._newton, Conic) else None
        return Direction(epsilon, weights, gap, gradient, preconditioned, weights, rows, True, mass)

    def _at_kink(self, epsilon: float, trial: Point | None) -> Direction | None:
        terms = self._point.objective.terms
        if terms.outer_set is None or terms.need_cones:
            return None
        self._outer = self._outer or Direct(self._point, terms.outer_set, self._metric, None)
        direction = self._outer.solve(epsilon, trial)
        return direction if terms.contain(direction.weights) else None

    def _by_atoms(self, epsilon: float, trial: Point | None) -> Direction:
        if self._columns is None:
            point, atoms = self._point, self._newton.atoms
            cuts = Cuts.at(point, *atom_at(point), point.jacobian)
            if atoms is not None:
                cuts += Cuts.at(point, atoms, np.zeros(len(atoms)), point.jacobian)
            self._columns = ColumnGeneration.assembled(point, cuts, self._metric)
        return self._columns.solve(epsilon, trial)
