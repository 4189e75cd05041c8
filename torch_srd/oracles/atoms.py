"""The subproblem over the convex hull of a few atoms: a simplex QP, whatever the objective."""

from __future__ import annotations

import numpy as np
import torch

from ..pieces.evaluation import to_array
from ..qp import DenseGram, Polytope, solve_qp
from .cuts import Cuts
from .function import Point, maximiser
from .model import Direction, Scaling, scaled_and_gram

_ENTRIES = 1 << 25
_FEWEST, _MOST = 6, 400


def capacity(point: Point) -> int:
    """How many cuts to hold: no subproblem needs more than n + 1, and each costs n + m numbers."""
    size, count = len(point.x), len(point.values)
    return max(_FEWEST, min(2 * size + 10, _MOST, _ENTRIES // (2 * size + count)))


class AtomModel:
    """The maximum of a bundle of cuts, which the caller grows."""

    def __init__(
        self, point: Point, cuts: Cuts, scaling: Scaling, mix: np.ndarray | None = None
    ) -> None:
        self._point, self.cuts = point, cuts
        self._mix = mix
        self.rescale(scaling)

    def rescale(self, scaling: Scaling) -> None:
        self._scaling = scaling
        self._scaled, self._gram = scaled_and_gram(self.cuts.gradients, scaling)

    def add(self, cut: Cuts) -> None:
        if len(self.cuts) >= capacity(self._point):
            self._make_room()
        self.cuts += cut
        scaled = self._scaling(cut.gradients)
        self._scaled = torch.cat([self._scaled, scaled])
        gram = np.empty((len(self.cuts), len(self.cuts)))
        gram[:-1, :-1] = self._gram
        gram[-1] = gram[:, -1] = to_array(self.cuts.gradients @ scaled[0])
        self._gram = gram
        if self._mix is not None:
            self._mix = np.append(self._mix, 0.0)

    def solve(self, epsilon: float, trial: Point | None = None) -> Direction:
        cuts = self.cuts
        values = cuts.values
        if trial is not None:
            slopes = to_array(cuts.gradients @ (trial.x - self._point.x))
            values = np.where(cuts.ages == 0, self.values_at(trial) - slopes, values)
        return self._solve(epsilon, values)

    def values_at(self, trial: Point) -> np.ndarray:
        """Return each atom's true value at another point, which needs no backward pass."""
        return self.cuts.weights @ trial.values - self.cuts.penalties

    def exact_direction(self, epsilon: float) -> Direction:
        """Solve over only the cuts that were taken at this point."""
        index = np.flatnonzero(self.cuts.ages == 0)
        mix = np.zeros(len(self.cuts))
        gram = self._gram[np.ix_(index, index)]
        mix[index] = self._qp(gram, self.cuts.values[index], epsilon, None)
        return self._direction(epsilon, mix)

    def _solve(self, epsilon: float, values: np.ndarray) -> Direction:
        self._mix = self._qp(self._gram, values, epsilon, self._mix)
        return self._direction(epsilon, self._mix)

    def _qp(
        self, gram: np.ndarray, values: np.ndarray, epsilon: float, start: np.ndarray | None
    ) -> np.ndarray:
        if len(values) == 1:
            return np.ones(1)
        simplex, solver = Polytope.simplex(len(values)), self._point.function.solver
        return solve_qp(DenseGram(gram), values, epsilon, simplex, start, solver)

    def _direction(self, epsilon: float, mix: np.ndarray) -> Direction:
        cuts = self.cuts
        gap = float(mix @ (self._point.value - cuts.values))
        exact = not cuts.ages[mix > 0].any()
        weights = mix @ cuts.weights
        return Direction.of(epsilon, weights, gap, mix, cuts.gradients, self._scaled, exact)

    def _make_room(self) -> None:
        """Drop idle cuts, oldest first. Failing that, merge the lightest: the optimum stays."""
        mix = self._mix if self._mix is not None else np.eye(1, len(self.cuts))[0]
        # The first cut is the maximiser at the point itself, and always stays.
        order = 1 + np.lexsort((-self.cuts.ages[1:], mix[1:]))
        leaving = order[: max(len(order) // 4, 2)]
        staying = np.setdiff1d(np.arange(len(mix)), leaving)
        cuts, self._mix = self.cuts[staying], mix[staying]
        share = mix[leaving].sum()
        if share > 0:
            cuts += self.cuts[leaving].mixed(mix[leaving] / share)
            self._mix = np.append(self._mix, share)
        self.cuts = cuts
        self.rescale(self._scaling)


class PricedModel(AtomModel):
    """Solves the subproblem over all of Y, by adding the maximiser at c + J d until none helps."""

    def __init__(
        self,
        point: Point,
        cuts: Cuts,
        scaling: Scaling,
        accuracy: float,
        most_atoms: int,
        assembled: bool,
    ) -> None:
        super().__init__(point, cuts, scaling)
        self._accuracy, self._most_atoms = accuracy, most_atoms
        self._jacobian = point.jacobian if assembled else None
        self._objective = point.function.objective._convexified(torch.from_numpy(point.values))

    def solve(self, epsilon: float, trial: Point | None = None) -> Direction:
        point, base = self._point, self._point.values
        if trial is not None:
            base = trial.values - self._derivative(trial.x - point.x)
        for _ in range(self._most_atoms):
            direction = self._solve(epsilon, self.cuts.weights @ base - self.cuts.penalties)
            linear = base - epsilon * self._derivative(direction.scaled)
            value = float(self._objective.value(torch.from_numpy(linear)))
            excess = value - (self.cuts.weights @ linear - self.cuts.penalties).max()
            rounding = 8 * np.finfo(float).eps * float(np.abs(direction.weights) @ np.abs(linear))
            if not excess > self._accuracy * direction.predicted + rounding:
                return direction
            weights = maximiser(self._objective, linear)
            penalty = np.array([weights @ linear - value])
            self.add(Cuts.at(point, weights[None], penalty, self._jacobian))
        # Where pricing does not finish, the many solves of one step must not each pay in full.
        self._most_atoms = max(self._most_atoms // 2, 2)
        return self._solve(epsilon, self.cuts.weights @ base - self.cuts.penalties)

    def _derivative(self, direction: torch.Tensor) -> np.ndarray:
        if self._jacobian is None:
            return self._point.derivative(direction)
        return to_array(self._jacobian @ direction)
