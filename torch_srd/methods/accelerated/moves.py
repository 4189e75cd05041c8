"""Quick moves on a network, which need not each lower f: the watchdog technique.

With the groups' gradients at hand, a move solves the paper's QP for y, and is accepted if the
weighted loss y·c falls. Searching on f itself would cut it short where the ridge between two groups
is curved, which is the Maratos effect. With more pieces, y is that of a smoothed h.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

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
from ...subproblems.pooled import Pooled, Pools
from ...subproblems.route import JacobianCost, jacobian_cost
from ...tensors import output_buffer, to_tensor
from .certificate import Certificate
from .search import FAIR_RATIO, GOOD_RATIO, ToleranceMet, shrink
from .smoothing import first_width, next_width

_NEWEST_PROGRESS = 0.3  # The progress is a mean over about three moves.
_FIRST_EPSILON = 0.3  # The first metric has no pair to set its scale.
_GROWTH = 4.0  # After a good move, as in the exact search.
_QP_GROWTH = 2.0  # After any move on the QP.
_MOST_WANTED = 6  # More would save less than 5% of the time.
_MOVES_TO_GROW = 4  # The first steps are short, for those who take only a few.
_MOST_STEP_WORK = 4_000_000  # Moves times parameters.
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


@record("smoothing", "width progress epsilon metric shift gradient moves weights")
@dataclass(frozen=True)
class MoveState:
    #: The range of values over which a piece's weight rises, in a smoothed move.
    width: float
    #: The running mean of the predicted decrease.
    progress: float = 0.0
    epsilon: float = _FIRST_EPSILON
    metric: Metric | None = None
    #: The last move, and the gradient and ε that made it.
    shift: Tensor | None = None
    gradient: tuple[Tensor, float] | None = None
    moves: int = 0
    #: The last y, if the moves solve the QP.
    weights: np.ndarray | None = None

    @staticmethod
    def at(point: Point) -> MoveState:
        width = first_width(point)
        weights = point.objective.smoothed(point.values, width)[1]
        return MoveState(width, weights=weights if _suits_qp(point, weights) else None)


@dataclass(frozen=True)
class Move:
    point: Point
    direction: Direction
    state: MoveState


class Mover:
    def __init__(self, certificate: Certificate, rate: float, lr_scales: Tensor | None) -> None:
        self._certificate, self._rate, self._lr_scales = certificate, rate, lr_scales

    def step(self, start: Point, state: MoveState, wanted: int) -> Move | None:
        """Make `wanted` moves, and more until f is lower. None means that only exact steps can."""
        self._start = start
        if state.weights is not None and len(state.weights) != len(start.values):
            # Bounds have come or gone as pieces.
            state = MoveState.at(start)
        for _ in range(_RESTARTS):
            point, moving, first, lower = start, state, None, None
            for count in range(1, _MOST_MOVES + 1):
                move_from = self._smoothed_move if moving.weights is None else self._qp_move
                if (move := move_from(point, moving)) is None:
                    break
                point, moving, first = move.point, move.state, first or move.direction
                if point.value < start.value:
                    lower = Move(point, first, moving)
                    if count >= wanted:
                        break
            if lower is not None:
                return lower
            state = MoveState(_RESTART_WIDTH * min(state.width, moving.width))
        return None

    def _qp_move(self, point: Point, old: MoveState) -> Move | None:
        assert old.weights is not None
        if (pools := Pools.at(point, old.weights)) is None:
            return self._smoothed_move(point, replace(old, weights=None))
        metric = self._metric_at(point, old, old.weights, None)
        rows = point.gradients(pools.mixes)
        point.evaluation.release()
        metric = self._learned(point, old, metric, to_tensor(pools.start, rows) @ rows)
        model = Pooled(point, pools, rows, metric, old.progress)
        direction = self._noted(point, model.solve(old.epsilon * self._rate))
        for _ in range(_MOST_TRIALS):
            weighted = lambda at, y=direction.weights: float(y @ at.values)
            if (step := self._trial(point, direction, weighted)) is None:
                return None
            if step.ratio >= FAIR_RATIO:
                state = self._after(point, step, old, metric, _QP_GROWTH)
                return Move(step.point, direction, replace(state, weights=direction.weights))
            direction = model.solve(direction.epsilon * shrink(step.ratio))
        return None

    def _smoothed_move(self, point: Point, old: MoveState) -> Move | None:
        value, weights, curvatures = point.objective.smoothed(point.values, old.width)
        # Measuring the layers comes first, because its backward pass also gives the gradient.
        metric = self._metric_at(point, old, weights, curvatures)
        rows = point.gradients(weights[None], checked=False)
        point.evaluation.release()
        metric = self._learned(point, old, metric, rows[0])
        gap, epsilon = point.gap(weights, 0.0), old.epsilon * self._rate
        direction = Direction(
            epsilon, weights, gap, rows[0], metric.apply(rows[0]), np.ones(1), rows
        )
        self._noted(point, direction)
        smoothed = lambda at: (
            value if at is point else at.objective.smoothed(at.values, old.width)[0]
        )
        for _ in range(_MOST_TRIALS):
            if (step := self._trial(point, direction, smoothed)) is None:
                return None
            if step.ratio >= FAIR_RATIO:
                fair = 1.0 if direction.epsilon < epsilon else _SLOW_GROWTH
                state = self._after(
                    point, step, old, metric, _GROWTH if step.ratio >= GOOD_RATIO else fair
                )
                width = next_width(old.width, state.progress, gap, step.point)
                return Move(step.point, direction, replace(state, width=width))
            direction.epsilon *= shrink(step.ratio)
            del step
        return None

    def _metric_at(
        self, point: Point, old: MoveState, weights: np.ndarray, curvatures: np.ndarray | None
    ) -> Metric | None:
        metric = old.metric and old.metric.moved_to(point, weights, curvatures)
        return metric or layerwise_metric(point, weights, curvatures, self._lr_scales)

    def _learned(
        self, point: Point, old: MoveState, metric: Metric | None, gradient: Tensor
    ) -> Metric:
        """Take in the last move, given what its gradient has become here."""
        metric = metric or Diagonal.unit_step(gradient, self._lr_scales)
        if old.shift is None or old.gradient is None:
            return metric
        before, length = old.gradient
        change = point.function.comparable(
            torch.sub(gradient, before, out=output_buffer(before)), old.shift
        )
        return learn(metric, old.shift, change, before, -length, again=point is not self._start)

    def _noted(self, point: Point, direction: Direction) -> Direction:
        if point is self._start:
            met = self._certificate.note(direction)
            point.evaluation.check_gradient(direction.stationarity)
            if met:
                raise ToleranceMet
        return direction

    def _trial(
        self, point: Point, direction: Direction, merit: Callable[[Point], float]
    ) -> Step | None:
        """Return None if the predicted decrease would be lost in rounding."""
        predicted = direction.epsilon * direction.squared_metric_norm
        if not _NEAR_ROUNDING * self._certificate.resolution < predicted < math.inf:
            return None
        end = point.along(direction.preconditioned, direction.epsilon)
        reached = merit(end) if math.isfinite(end.value) else math.inf
        return Step(end, direction, (merit(point) - reached) / predicted)

    def _after(
        self, point: Point, step: Step, old: MoveState, metric: Metric, growth: float
    ) -> MoveState:
        direction = step.direction
        predicted = direction.epsilon * direction.squared_metric_norm
        # The step has no more use for it, and it is as large as the model.
        direction.preconditioned = direction.gradient
        return MoveState(
            old.width,
            predicted + (1 - _NEWEST_PROGRESS) * ((old.progress or predicted) - predicted),
            min(direction.epsilon * growth, 1.0) / self._rate,
            metric,
            torch.sub(step.point.x, point.x, out=output_buffer(point.x)),
            (direction.gradient, direction.epsilon),
            old.moves + 1,
        )


def _suits_qp(point: Point, weights: np.ndarray) -> bool:
    """Whether one pass gives the gradients of all the pools, and they are few enough to keep."""
    evaluation = point.evaluation
    fits = point.has_atoms and evaluation.layers > 1 and Pools.at(point, weights) is not None
    return fits and evaluation.has_one_pass()


def moves_wanted(state: MoveState, point: Point) -> int:
    """Further moves share the call that checks the data. A step must stay short all the same."""
    affordable = _MOST_STEP_WORK // len(point.x)
    return max(min(1 + state.moves // _MOVES_TO_GROW, _MOST_WANTED, affordable), 1)


def suits_moves(point: Point, gram: str) -> bool:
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


def crawls(state: MoveState, point: Point) -> bool:
    if state.moves < _FEWEST_MOVES:
        return False
    affordable = jacobian_cost(point) <= JacobianCost.AFFORDABLE
    exact_is_due = state.moves >= _MOVES_A_ROW * min(len(point.values), len(point.x))
    if affordable and point.evaluation.layers == 1 and exact_is_due:
        return True
    return state.progress < (_CRAWL_WITH_FEW if affordable else _CRAWL) * abs(point.value)
