"""The subproblem as a QP over pools of pieces, for the moves on a network.

A pool is a fixed mix of pieces, and costs one gradient. All the pieces whose weight cannot change,
such as a mean's or the weight decay, are one pool.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from torch import Tensor

from ..limits import FEW_GROUPS, LARGE_MODEL, SMALL_JACOBIAN, STACKED_GRADIENTS
from ..metrics.base import Metric, preconditioned_and_gram
from ..problem.point import Point
from ..qp import DenseGram, Polytope, solve_qp
from .direction import Direction

# More bands of groups cost more than they save in moves, and fewer are no better than smoothing.
_MOST_BANDS = 20
_FEWEST_BANDS = 5
_BANDS_AN_IDLE_ONE = 5  # One band in this many is for groups that are about to gain weight.
# The metric costs as much for each pool's gradient as a pass over about this many samples.
_SAMPLES_A_POOL = 250


@dataclass(frozen=True)
class Pools:
    #: A row of weights for each pool.
    mixes: np.ndarray
    polytope: Polytope
    #: The pools' own weights that make the last move's y. So its gradient needs no further pass.
    start: np.ndarray

    @staticmethod
    def at(point: Point, weights: np.ndarray) -> Pools | None:
        """Return None if the pieces are too many, and cannot be pooled."""
        if (weight_set := point.objective.weight_set) is None:
            return None
        polytope, room = weight_set.polytope, _pools_in_memory(point)
        variables = polytope.repair(weight_set.variables(weights))
        free = np.flatnonzero(polytope.movable)
        if not len(free):
            return None
        if len(free) <= min(room, _pools_in_time(point)):
            mixes = np.zeros((len(free), len(variables)))
            mixes[np.arange(len(free)), free] = 1
            reduced, start = polytope.restrict(free, variables), variables[free]
        elif room >= _FEWEST_BANDS and _suits_bands(point, polytope, free):
            bands = _bands(variables[free], weight_set.lift(point.values)[free], room)
            mixes = np.zeros((len(bands), len(variables)))
            mixes[:, free] = bands
            reduced, start = Polytope.simplex(len(bands)), (mixes > 0) @ variables
        else:
            return None
        if (fixed := variables * ~polytope.movable).any():
            mixes, start = np.vstack([mixes, fixed]), np.append(start, 1.0)
            reduced = Polytope.product([reduced, Polytope(np.ones(1), np.ones(1))])
        return Pools(np.array([weight_set.weights(mix) for mix in mixes]), reduced, start)


def _pools_in_memory(point: Point) -> int:
    size = len(point.x)
    return min(FEW_GROUPS, STACKED_GRADIENTS // size - 1) if size < LARGE_MODEL else 0


def _pools_in_time(point: Point) -> float:
    """How many gradients the metric can precondition in about the time of a pass."""
    groups = point.evaluation.identity.pieces
    if groups is None or groups.sizes is None or groups.weight_totals is not None:
        return math.inf
    return max(SMALL_JACOBIAN / len(point.x), groups.sizes.sum() / _SAMPLES_A_POOL)


def _suits_bands(point: Point, polytope: Polytope, free: np.ndarray) -> bool:
    """They gain less than single groups do, and so pay only under `Max` with a cheap metric."""
    if point.evaluation.identity.pieces is None or _pools_in_time(point) < FEW_GROUPS:
        return False
    simplex = polytope.restrict(free, polytope.centre)
    whole = len(simplex.sums) == 1 and simplex.sums[0][:2] == (0, len(free))
    return whole and simplex.upper.min() >= 1


def _bands(weights: np.ndarray, losses: np.ndarray, room: int) -> np.ndarray:
    """Pool groups of like loss. Within a band they keep their proportions, or have even ones.

    So the QP rescales the weights by rank, as group DRO does, but chooses the factors itself.
    """
    count, order = min(room, _MOST_BANDS), np.argsort(-losses, kind="stable")
    weighted, idle = order[weights[order] > 0], order[weights[order] == 0]
    rising, for_idle = idle[losses[idle] > losses @ weights], count // _BANDS_AN_IDLE_ONE
    rows = []
    for band in (*np.array_split(weighted, count - for_idle), *np.array_split(rising, for_idle)):
        if len(band):
            rows.append(np.zeros(len(weights)))
            rows[-1][band] = weights[band] if weights[band].any() else 1.0
    return np.array(rows) / np.sum(rows, axis=1, keepdims=True)


class Pooled:
    """Each inequality is tightened by what `margin` of f is worth, so that moves stay inside it."""

    def __init__(
        self, point: Point, pools: Pools, rows: Tensor, metric: Metric, margin: float
    ) -> None:
        penalties, first = point.objective.penalty_parameters, point.evaluation.piece_count
        values, count = point.values.copy(), point.evaluation.layout.constraints[0]
        values[first : first + count] += margin / penalties[:count]
        self._values = pools.mixes @ values
        self._point, self._pools, self._rows = point, pools, rows
        self._preconditioned, gram = preconditioned_and_gram(rows, metric)
        self._gram, self._mix = DenseGram(gram), pools.start

    def solve(self, epsilon: float) -> Direction:
        point, pools, values = self._point, self._pools, self._values
        # Loading the compiled solver would take longer than all of a run's solves.
        solver = "numpy" if point.solver == "auto" else point.solver
        self._mix = mix = solve_qp(self._gram, values, epsilon, pools.polytope, self._mix, solver)
        weights = mix @ pools.mixes
        gap = point.value - float(weights @ point.values)
        return Direction.of(epsilon, weights, gap, mix, self._rows, self._preconditioned)
