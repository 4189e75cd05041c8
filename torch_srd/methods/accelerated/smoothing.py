"""Cheap steps on a network, while no single kink of h matters yet.

With thousands of samples, a step carries many across the threshold of a CVaR. So h is smoothed
over a width that follows the progress: the subproblem's Gram matrix is replaced by a multiple of
the identity. A move then needs one gradient, and the samples near the threshold enter the metric.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ...limits import LARGE_MODEL
from ...metrics.base import Metric
from ...metrics.choice import layerwise_metric, learn
from ...metrics.diagonal import Diagonal
from ...models.base import Step
from ...problem.point import Point
from ...records import record
from ...subproblems.direction import Direction
from ...subproblems.route import JacobianCost, jacobian_cost
from ...tensors import output_buffer
from .certificate import Certificate
from .search import FAIR_RATIO, GOOD_RATIO, ToleranceMet, shrink

# The smoothing may hide this many moves' worth of decrease.
_GAP_OVER_PROGRESS = 8.0
_NEWEST_PROGRESS = 0.3  # The progress is a mean over about three moves.
_RESPONSE = 0.25  # The width follows this power of the mismatch, since one move's is noisy.
_NARROWING = 0.6  # A faster change of f would spoil the metric's pairs.
_WIDENING = 1.1  # Slower still, since widening gives up what was gained.
# At this multiple of the largest piece, the weights are as even as they can be.
_WIDEST = 100
_FIRST_EPSILON = 0.3  # The first metric has no pair to set its scale.
_GROWTH = 4.0  # After a good move, as in the exact search.
_SLOW_GROWTH = 1.5  # After a fair one at the first try.
_MOST_MOVES = 25  # f may rise for a while, as on the way from chance to good predictions.
_MOST_TRIALS = 12  # A move that is still too long then is at a kink.
_RESTARTS = 3  # Narrower smoothings to try before exact steps take over.
_RESTART_WIDTH = 0.1  # Each one's width over the last's.
_CRAWL = 1e-6  # Below this fraction of f a move, the kinks are what is left.
_CRAWL_WITH_FEW = 1e-4  # Exact steps on few pieces are cheap, and take over sooner.
_NEAR_ROUNDING = 10  # A gain must be this many roundings to be read reliably.
# Before this, slow progress may only mean that ε is still growing from a small `lr`.
_FEWEST_MOVES = 15
# On one layer, this many moves for each row of the Gram matrix cost as much as an exact solution.
_MOVES_A_ROW = 0.15


@record("smoothing", "width progress epsilon metric shift gradient moves")
@dataclass(frozen=True)
class Smoothing:
    #: The range of values over which a piece's weight rises.
    width: float
    #: The running mean of the predicted decrease.
    progress: float = 0.0
    epsilon: float = _FIRST_EPSILON
    metric: Metric | None = None
    #: The last move, and the gradient and ε that made it.
    shift: Tensor | None = None
    gradient: tuple[Tensor, float] | None = None
    moves: int = 0

    @staticmethod
    def at(point: Point) -> Smoothing:
        values = point.values[: point.evaluation.piece_count]
        width = float(np.abs(values).mean()) or 1.0
        return Smoothing(width)


@dataclass(frozen=True)
class Move:
    point: Point
    direction: Direction
    state: Smoothing


class Smoother:
    def __init__(self, certificate: Certificate, rate: float, lr_scales: Tensor | None) -> None:
        self._certificate, self._rate, self._lr_scales = certificate, rate, lr_scales

    def step(self, start: Point, state: Smoothing) -> Move | None:
        """Move until f is lower. None means that only an exact model can do more."""
        self._start = start
        for _ in range(_RESTARTS):
            point, moving, first = start, state, None
            for _ in range(_MOST_MOVES):
                if (move := self._move(point, moving)) is None:
                    break
                point, moving, first = move.point, move.state, first or move.direction
                if point.value < start.value:
                    return Move(point, first, moving)
            width = _RESTART_WIDTH * min(state.width, moving.width)
            state = Smoothing(width)
        return None

    def _move(self, point: Point, old: Smoothing) -> Move | None:
        value, weights, curvatures = point.objective.smoothed(point.values, old.width)
        metric, rows = self._measure(point, old, weights, curvatures)
        gap, epsilon = point.gap(weights, 0.0), old.epsilon * self._rate
        direction = Direction(
            epsilon, weights, gap, rows[0], metric.apply(rows[0]), np.ones(1), rows
        )
        if point is self._start:
            met = self._certificate.note(direction)
            point.evaluation.check_gradient(direction.stationarity)
            if met:
                raise ToleranceMet
        if (step := self._search(point, direction, value, old.width)) is None:
            return None
        end, predicted = step.point, direction.epsilon * direction.squared_metric_norm
        # The step has no more use for it, and it is as large as the model.
        direction.preconditioned = direction.gradient
        progress = predicted + (1 - _NEWEST_PROGRESS) * ((old.progress or predicted) - predicted)
        shrunk = direction.epsilon < epsilon
        growth = _GROWTH if step.ratio >= GOOD_RATIO else 1.0 if shrunk else _SLOW_GROWTH
        state = Smoothing(
            _next_width(old.width, progress, gap, end),
            progress,
            min(direction.epsilon * growth, 1.0) / self._rate,
            metric,
            torch.sub(end.x, point.x, out=output_buffer(end.x)),
            (direction.gradient, direction.epsilon),
            old.moves + 1,
        )
        return Move(end, direction, state)

    def _measure(
        self, point: Point, old: Smoothing, weights: np.ndarray, curvatures: np.ndarray
    ) -> tuple[Metric, Tensor]:
        """Return the metric at this point, and the gradient as a row."""
        # Measuring the layers comes first, because its backward pass also gives the gradient.
        metric = old.metric and old.metric.moved_to(point, weights, curvatures)
        metric = metric or layerwise_metric(point, weights, curvatures, self._lr_scales)
        rows = point.gradients(weights[None], checked=False)
        metric = metric or Diagonal.unit_step(rows[0], self._lr_scales)
        point.evaluation.release()
        if old.shift is None or old.gradient is None:
            return metric, rows
        (gradient, length), again = old.gradient, point is not self._start
        change = torch.sub(rows[0], gradient, out=output_buffer(gradient))
        change = point.function.comparable(change, old.shift)
        return learn(metric, old.shift, change, gradient, -length, again), rows

    def _search(
        self, point: Point, direction: Direction, value: float, width: float
    ) -> Step | None:
        """Shrink the direction's ε until the smoothed objective falls from `value`."""
        for _ in range(_MOST_TRIALS):
            predicted = direction.epsilon * direction.squared_metric_norm
            if not _NEAR_ROUNDING * self._certificate.resolution < predicted < math.inf:
                return None
            end = point.along(direction.preconditioned, direction.epsilon)
            finite = math.isfinite(end.value)
            reached = end.objective.smoothed(end.values, width)[0] if finite else math.inf
            if (ratio := (value - reached) / predicted) >= FAIR_RATIO:
                return Step(end, direction, ratio)
            direction.epsilon *= shrink(ratio)
        return None


def _next_width(width: float, progress: float, gap: float, end: Point) -> float:
    factor = (_GAP_OVER_PROGRESS * progress / gap) ** _RESPONSE if gap > 0 else _WIDENING
    widest = _WIDEST * float(np.abs(end.evaluation.values).max())
    return min(width * min(max(factor, _NARROWING), _WIDENING), widest or width)


def suits_smoothing(point: Point, gram: str) -> bool:
    """One layer with few pieces is solved in a few dozen exact steps."""
    layers = point.evaluation.layers
    network = layers > 1 or (layers == 1 and jacobian_cost(point) > JacobianCost.QUICK)
    return (
        gram == "auto"
        and (network or is_too_large_for_exact_steps(point))
        and point.objective.smoothable
    )


def is_too_large_for_exact_steps(point: Point) -> bool:
    return len(point.x) >= LARGE_MODEL and point.is_network


def crawls(state: Smoothing, point: Point) -> bool:
    if state.moves < _FEWEST_MOVES:
        return False
    affordable = jacobian_cost(point) <= JacobianCost.AFFORDABLE
    exact_is_due = state.moves >= _MOVES_A_ROW * min(len(point.values), len(point.x))
    if affordable and point.evaluation.layers == 1 and exact_is_due:
        return True
    return state.progress < (_CRAWL_WITH_FEW if affordable else _CRAWL) * abs(point.value)
