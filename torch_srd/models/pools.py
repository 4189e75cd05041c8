"""Pools of pieces, over which a move on a network solves its QP.

A pool is a fixed mix of pieces, and costs one gradient. All the pieces whose weight cannot change,
such as a mean's or the weight decay, are the last pool, whose weight is 1.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from torch import Tensor

from ..metrics.base import Metric, preconditioned_and_gram
from ..metrics.layerwise import LayerwiseLBFGS
from ..plan import MovePlan
from ..problem.point import Point
from ..qp import WeightSet
from ..tensors import to_array, to_tensor

# More bands of groups cost more than they save in moves, and fewer are no better than smoothing.
_MOST_BANDS = 20
_FEWEST_BANDS = 5
_BANDS_AN_IDLE_ONE = 5  # One band in this many is for groups that are about to gain weight.


@dataclass(frozen=True)
class Pools:
    #: A row of weights for each pool.
    mixes: np.ndarray
    #: That of all but the last.
    polytope: WeightSet
    #: The pools' own weights that make the last move's y. So its gradient needs no further pass.
    start: np.ndarray

    @staticmethod
    def at(point: Point, weights: np.ndarray, plan: MovePlan) -> Pools | None:
        """Return None if the pieces are too many, and cannot be pooled."""
        if (polytope := point.objective.polytope) is None:
            return None
        room = plan.pools
        variables = polytope.repair(polytope.variables(weights))
        free = np.flatnonzero(polytope.movable)
        if not len(free):
            return None
        if len(free) <= plan.single_pools:
            mixes = np.zeros((len(free), len(variables)))
            mixes[np.arange(len(free)), free] = 1
            reduced, start = polytope.restrict(free, variables), variables[free]
        elif plan.bands and room >= _FEWEST_BANDS and _suits_bands(point, polytope, free):
            bands = _bands(variables[free], polytope.lift(point.values)[free], room)
            mixes = np.zeros((len(bands), len(variables)))
            mixes[:, free] = bands
            reduced, start = WeightSet.simplex(len(bands)), (mixes > 0) @ variables
        else:
            return None
        mixes, start = np.vstack([mixes, variables * ~polytope.movable]), np.append(start, 1.0)
        return Pools(np.array([polytope.weights(mix) for mix in mixes]), reduced, start)


@dataclass(frozen=True)
class PoolGradients:
    """A row for each pool, the same times the metric, and their Gram matrix under it."""

    pools: Pools
    rows: Tensor
    preconditioned: Tensor
    gram: np.ndarray
    #: The metric's, which swings from one move to the next.
    scale: float
    #: The moves since they were taken.
    age: int = 0

    @staticmethod
    def under(metric: Metric, pools: Pools, rows: Tensor) -> PoolGradients:
        return PoolGradients(pools, rows, *preconditioned_and_gram(rows, metric), _scale(metric))

    def updated(self, gradient: Tensor, metric: Metric) -> PoolGradients:
        """Let the last pool take up all change, so that the step is exact for the last y.

        This one is spent.
        """
        mix, factor = to_tensor(self.pools.start[:-1], gradient), _scale(metric) / self.scale
        # The step's report still rests on the first move's rows.
        rows = self.rows if self.age else self.rows.clone()
        preconditioned, gram = self.preconditioned.mul_(factor), factor * self.gram
        rows[-1] = gradient - mix @ rows[:-1]
        preconditioned[-1] = metric.apply(gradient) - mix @ preconditioned[:-1]
        gram[-1] = to_array(rows @ preconditioned[-1])
        return PoolGradients(self.pools, rows, preconditioned, gram, _scale(metric), self.age + 1)


def _scale(metric: Metric) -> float:
    return metric.base.scale if isinstance(metric, LayerwiseLBFGS) else 1.0


def _suits_bands(point: Point, polytope: WeightSet, free: np.ndarray) -> bool:
    """Only the groups under a plain maximum do."""
    if point.evaluation.identity.pieces is None:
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
