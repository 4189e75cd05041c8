"""The models of quick moves on a network. Each lowers a merit of its own, and need not lower f.

With the groups' gradients at hand, a move solves the paper's QP for y, and is accepted if the
weighted loss y·c falls. Searching on f itself would cut it short where the ridge between two groups
is curved, which is the Maratos effect. Most moves take only the gradient for the last y, and keep
the groups' differences from an earlier move, as adjoint-based SQP does (Diehl and others, 2010).

With thousands of samples, a move carries many across the threshold of a CVaR. So the subproblem's
Gram matrix is replaced by a multiple of the identity, which is Nesterov's smoothing. A move then
needs one gradient, and the samples near the threshold enter the metric.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from ..metrics.base import Metric
from ..metrics.diagonal import Diagonal
from ..metrics.lbfgs import LBFGS
from ..metrics.learning import layerwise_metric, learn
from ..problem.point import Point
from ..qp import DenseGram, solve_qp
from ..records import record
from ..tensors import output_buffer, to_tensor
from .base import GOOD_RATIO, NEAR_ROUNDING, NEWEST_PROGRESS, MeritModel, Rounding, Trial
from .direction import Direction
from .pools import PoolGradients, Pools

_FIRST_EPSILON = 0.3  # The first metric has no pair to set its scale.
_GROWTH = 4.0  # After a good smoothed move, as in the exact search.
_SLOW_GROWTH = 1.5  # After a fair one at the first try.
_QP_GROWTH = 2.0  # After any move on the QP.

_MOST_REUSES = 3  # Of the pools' gradients. More cost as much in further moves as they save.
_QUICK = 0.1  # While a move takes this fraction off f, they shrink too fast to be reused.
_SHORTEST_WITH_OLD_ROWS = 0.1  # If so short a move fails, they may be to blame.

_GAP_OVER_PROGRESS = 8.0  # The smoothing may hide this many moves' worth of decrease.
_RESPONSE = 0.25  # The width follows this power of the mismatch, since one move's is noisy.
_NARROWING = 0.6  # A faster change of f would spoil the metric's pairs.
_WIDENING = 1.1  # Slower still, since widening gives up what was gained.
_WIDEST = 100  # At this multiple of the largest piece, the weights are as even as they can be.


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
        evaluation = point.evaluation
        width = float(np.abs(point.values[: evaluation.piece_count]).mean()) or 1.0
        weights = point.objective.smoothed(point.values, width)[1]
        # The QP needs one pass to give the gradients of all the pools, and room to keep them.
        deep = point.has_atoms and evaluation.layers > 1
        fits = deep and Pools.at(point, weights, point.plan.moves) is not None
        return MoveState(width, weights=weights if fits and evaluation.has_one_pass() else None)


class MoveSequence:
    """Makes the models of one step's moves. What they share is not kept beyond that step."""

    def __init__(self, start: Point) -> None:
        self.start = start
        self.reusable: PoolGradients | None = None

    def __call__(self, point: Point, old: MoveState) -> Move:
        known, self.reusable = self.reusable, None
        if known is not None:
            return PooledMove(point, old, self, known.pools, known)
        if old.weights is not None and (
            pools := Pools.at(point, old.weights, self.start.plan.moves)
        ):
            return PooledMove(point, old, self, pools, None)
        return SmoothedMove(point, old, self.start)


class Move(MeritModel[MoveState]):
    """A move from `point`, in a step that began at `start`."""

    most_trials = 12  # A move that is still too long then is at a kink.

    def __init__(self, point: Point, old: MoveState, start: Point) -> None:
        self.point, self._old, self._start = point, old, start
        self.first_epsilon = old.epsilon * point.settings.rate
        self._is_shown = point is not start

    def as_evidence(self, direction: Direction, is_first: bool) -> Direction | None:
        if self._is_shown:
            return None
        self._is_shown = True
        self.point.evaluation.check_connected()
        return direction

    def predicted(self, direction: Direction) -> float:
        predicted = direction.epsilon * direction.squared_metric_norm
        if predicted < math.inf:
            return predicted
        if self.point is self._start:
            # Checking only now saves each step a wait for the device.
            self.point.evaluation.check_gradient(direction.stationarity)
        return 0.0

    def least_gain(self, rounding: Rounding) -> float:
        return NEAR_ROUNDING * rounding.resolution

    def _differentiate(
        self, weights: np.ndarray, curvatures: np.ndarray | None, mixes: np.ndarray, checked: bool
    ) -> tuple[Tensor, Metric | None]:
        # Measuring the layers comes first, because its backward pass also gives the gradients.
        point, old = self.point, self._old
        metric = old.metric and old.metric.moved_to(point, weights, curvatures)
        metric = metric or layerwise_metric(point, weights, curvatures)
        rows = point.gradients(mixes, checked)
        point.evaluation.release()
        return rows, metric

    def _learned(self, metric: Metric | None, gradient: Tensor) -> Metric:
        """Take in the last move, given what its gradient has become here."""
        point, old = self.point, self._old
        metric = metric or Diagonal.unit_step(gradient, point.settings.lr_scales)
        if old.shift is None or old.gradient is None:
            return metric
        before, length = old.gradient
        change = torch.sub(gradient, before, out=output_buffer(before))
        change = point.function.comparable(change, old.shift)
        if point is not self._start and isinstance(metric, LBFGS):
            # A second update in one step would spoil the optimizer's own state.
            metric = metric.with_copied_pairs()
        dense = self._start.plan.metric.dense
        return learn(metric, old.shift, change, before, dense=dense, scale=-length)

    def _after(self, accepted: Trial, metric: Metric, growth: float) -> MoveState:
        point, old, direction = self.point, self._old, accepted.direction
        predicted = self.predicted(direction)
        # The step has no more use for it, and it is as large as the model.
        direction.preconditioned = direction.gradient
        return MoveState(
            old.width,
            predicted + (1 - NEWEST_PROGRESS) * ((old.progress or predicted) - predicted),
            min(direction.epsilon * growth, 1.0) / point.settings.rate,
            metric,
            torch.sub(accepted.point.x, point.x, out=output_buffer(point.x)),
            (direction.gradient, direction.epsilon),
            old.moves + 1,
        )


class PooledMove(Move):
    def __init__(
        self,
        point: Point,
        old: MoveState,
        sequence: MoveSequence,
        pools: Pools,
        known: PoolGradients | None,
    ) -> None:
        super().__init__(point, old, sequence.start)
        assert old.weights is not None
        if known is None:
            rows, metric = self._differentiate(old.weights, None, pools.mixes, checked=True)
            self._metric = self._learned(metric, to_tensor(pools.start, rows) @ rows)
            known = PoolGradients.under(self._metric, pools, rows)
        else:
            gradient = point.gradients(old.weights[None])[0]
            point.evaluation.release()
            self._metric = self._learned(old.metric and old.metric.aged(), gradient)
            known = known.updated(gradient, self._metric)
        self._sequence, self._known = sequence, known
        # Each inequality is tightened by what a move's progress is worth, so that moves stay in it.
        penalties, first = point.objective.penalty_parameters, point.evaluation.piece_count
        values, count = point.values.copy(), point.evaluation.layout.constraints[0]
        values[first : first + count] += old.progress / penalties[:count]
        self._values, self._mix = pools.mixes[:-1] @ values, pools.start
        self._gram = DenseGram(known.gram[:-1, :-1].copy())

    def propose(self, epsilon: float) -> Direction | None:
        point, known, pools = self.point, self._known, self._known.pools
        values = self._values - epsilon * known.gram[-1, :-1]
        if known.age and epsilon < _SHORTEST_WITH_OLD_ROWS * self.first_epsilon:
            return None
        # Loading the compiled solver would take longer than all of a run's solves.
        solver = "numpy" if point.settings.solver == "auto" else point.settings.solver
        free = solve_qp(self._gram, values, epsilon, pools.polytope, self._mix[:-1], solver)
        self._mix = mix = np.append(free, 1.0)
        weights = mix @ pools.mixes
        gap = point.value - float(weights @ point.values)
        return Direction.of(epsilon, weights, gap, mix, known.rows, known.preconditioned)

    def merit(self, point: Point, direction: Direction) -> float:
        return float(direction.weights @ point.values)

    def carry(self, accepted: Trial) -> MoveState:
        state = self._after(accepted, self._metric, _QP_GROWTH)
        direction, known = accepted.direction, self._known
        if known.age < _MOST_REUSES and self._rows_still_hold(accepted):
            self._sequence.reusable = replace(
                known, pools=replace(known.pools, start=direction.mix)
            )
        return replace(state, weights=direction.weights)

    def carry_failure(self) -> MoveState | None:
        return self._old if self._known.age else None

    def _rows_still_hold(self, accepted: Trial) -> bool:
        """Whether f changes slowly, and no piece has risen far above those with weight."""
        predicted = self.predicted(accepted.direction)
        gap = accepted.point.value - accepted.merit
        return gap < predicted < _QUICK * abs(self.point.value)


class SmoothedMove(Move):
    def __init__(self, point: Point, old: MoveState, start: Point) -> None:
        super().__init__(point, old, start)
        self._value, weights, curvatures = point.objective.smoothed(point.values, old.width)
        rows, metric = self._differentiate(weights, curvatures, weights[None], checked=False)
        self._metric = self._learned(metric, rows[0])
        gap, preconditioned = point.gap(weights, 0.0), self._metric.apply(rows[0])
        self._direction = Direction(0.0, weights, gap, rows[0], preconditioned, np.ones(1), rows)

    def propose(self, epsilon: float) -> Direction:
        self._direction.epsilon = epsilon
        return self._direction

    def merit(self, point: Point, direction: Direction) -> float:
        if point is self.point:
            return self._value
        return point.objective.smoothed(point.values, self._old.width)[0]

    def carry(self, accepted: Trial) -> MoveState:
        fair = 1.0 if accepted.direction.epsilon < self.first_epsilon else _SLOW_GROWTH
        state = self._after(
            accepted, self._metric, _GROWTH if accepted.ratio >= GOOD_RATIO else fair
        )
        gap = self._direction.gap
        factor = (_GAP_OVER_PROGRESS * state.progress / gap) ** _RESPONSE if gap > 0 else _WIDENING
        widest = _WIDEST * float(np.abs(accepted.point.evaluation.values).max()) or state.width
        width = min(state.width * min(max(factor, _NARROWING), _WIDENING), widest)
        return replace(state, width=width)
