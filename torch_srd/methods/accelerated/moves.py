"""The steps on a network that are made of moves under the watchdog: when they begin and give way.

Gauss-Newton moves begin at once under `L2`, under equalities, and where the closure differentiates
the network. Any other fit may be to noisy data, on which the layer-wise moves are about three times
quicker. It waits until its residuals show that there is little noise.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import torch

from ...autodiff.reader.owners import NOBODY
from ...models.direction import Direction
from ...models.gauss_newton import GaussNewton, GaussNewtonState
from ...models.moves import MoveSequence, MoveState
from ...models.squares import can_read, surveyed
from ...obstacles import Obstacle
from ...plan import Method
from ...problem.point import Point
from ...tensors import to_array
from .evidence import Residuals
from .search import watchdog
from .state import Result, State, Step
from .verdict import has_vanished, is_conclusive

_MOST_WANTED = 6  # More moves in a step would save less than 5% of the time.
_MOVES_TO_GROW = 4  # The first steps are short, for those who take only a few.
_RESTARTS = 3  # Narrower smoothings to try before exact steps take over.
_RESTART_WIDTH = 0.1  # Each one's width over the last's.
# Before this many moves, slow progress may only mean that ε is still growing from a small `lr`.
_FEWEST_MOVES = 15

# Below these fractions of f a move, the kinks are what is left.
_CRAWL = 1e-6
_CRAWL_WITH_CHEAP_EXACT_STEPS = 1e-4
_CRAWL_OF_GAUSS_NEWTON = 1e-7
# Under more damping than this, a Gauss-Newton move is little more than a dear gradient step.
_DAMPED, _CRAWL_WHEN_DAMPED = 1e-6, 1e-4
_CRAWL_NEAR_ZERO = 0.01  # Residuals that have vanished are lowered only while that is quick.

# A look at the residuals costs a few passes, so it is taken after these steps, and then ever again
# after as many as the last.
_LOOKS = (12, 30)
# There is little noise if the residuals are down to this fraction of the first ones,
_FITTED = 0.01
_PREDICTED = 0.15  # or if each can be predicted from the others to this fraction of their spread.
_MEDIAN_OF_NORMAL = 0.6745  # The median magnitude of normal noise, over its spread.
_REGULARISED = 0.1  # Where the weight decay is this fraction of f, an exact fit is not the aim.
_SAMPLE = 300  # So many residuals are enough to tell.
_DAMPINGS = (1e-7, 1e-10, 1e-13)  # Of the trace. The best one counts.


def layerwise_step(step: Step) -> Result | None:
    start, evidence, state = step.point, step.evidence, step.state.moves
    only_way = Method.QUASI_NEWTON not in start.plan.methods
    if step.search is not None or (state is None and not (step.state.is_fresh or only_way)):
        return None
    if state is not None and not only_way and _crawls(state, start):
        step.decline(Obstacle.MOVES_CRAWLED)
        return None
    # Bounds may have come or gone as pieces.
    if state is None or (state.weights is not None and len(state.weights) != len(start.values)):
        state = MoveState.at(start)
    # Further moves share the call that checks the data.
    wanted = min(1 + state.moves // _MOVES_TO_GROW, _MOST_WANTED, start.plan.moves.in_a_step)
    for _ in range(_RESTARTS):
        made = watchdog(evidence, state, MoveSequence(start), wanted)
        if made.end is not None and made.direction is not None:
            after = State(evidence.peak_sizes, step.state.gauss_newton, moves=made.state)
            return step.moved(made.end, made.direction, made.direction.epsilon, after)
        if evidence.within_tolerance:
            break
        state = MoveState(_RESTART_WIDTH * min(state.width, made.state.width))
    step.decline(Obstacle.MOVES_CRAWLED)
    return None


def _crawls(state: MoveState, point: Point) -> bool:
    plan = point.plan.moves
    if state.moves < _FEWEST_MOVES:
        return False
    crawl = _CRAWL_WITH_CHEAP_EXACT_STEPS if plan.exact_is_cheap else _CRAWL
    return state.moves >= plan.exact_after or state.progress < crawl * abs(point.value)


def gauss_newton_step(step: Step) -> Result | None:
    """Once its moves gain nothing, the other methods take over for good."""
    state = step.state.gauss_newton or (_first_state(step) if step.state.is_fresh else None)
    if state is not None and not state.has_begun:
        state = _after_waiting(step, state)
    step.state = replace(step.state, gauss_newton=state)
    if state is None or not state.has_begun:
        return None
    result = _gauss_newton_moves(step, state)
    if result is None and not is_conclusive(step.evidence):
        step.decline(Obstacle.GAUSS_NEWTON_CRAWLED)
        step.evidence.forget()
        step.state = replace(step.state, gauss_newton=None)
    return result


def _gauss_newton_moves(step: Step, state: GaussNewtonState) -> Result | None:
    start, evidence = step.point, step.evidence
    if (first := GaussNewton.at(start, state, start)) is None:
        step.decline(Obstacle.SHARED_POINTS)
        return None
    meets_tolerance = evidence.note(first.direction) if evidence.tol is not None else False
    if first.jacobian.has_penalty:
        evidence.note(first.direction)
    else:
        values = first.jacobian.values
        errors = np.where(first.squares.one_sided, values.clip(0), values)
        evidence.residuals = Residuals(errors, first.sensitivities)
        meets_tolerance = meets_tolerance or evidence.note(_at_the_kink(start, first.direction))
    if meets_tolerance:
        return None
    vanished = evidence.residuals is not None and has_vanished(evidence)
    crawl = _CRAWL_WHEN_DAMPED if state.damping > _DAMPED else _CRAWL_OF_GAUSS_NEWTON
    if state.progress < (_CRAWL_NEAR_ZERO if vanished else crawl):
        return None

    def model_at(point: Point, now: GaussNewtonState) -> GaussNewton | None:
        if now is state:
            return first
        has_failed = now.shift is None
        return None if has_failed and vanished else GaussNewton.at(point, now, start)

    made = watchdog(evidence, state, model_at, must_descend=not start.is_constrained)
    if made.end is None:
        return None
    epsilon = start.settings.rate / made.state.damping
    direction = replace(first.direction, epsilon=epsilon)
    return step.moved(made.end, direction, epsilon, State(gauss_newton=made.state))


def _at_the_kink(point: Point, direction: Direction) -> Direction:
    """Where a norm vanishes, y = 0 has no gradient, and its gap is f."""
    if point.function.decay is not None or point.objective.reweighting.squared.any():
        return direction
    zero = torch.zeros_like(direction.gradient)
    weights = np.zeros_like(direction.weights)
    return Direction(0.0, weights, point.value, zero, zero, np.ones(1), zero[None])


def _first_state(step: Step) -> GaussNewtonState | None:
    """Return None unless the pieces are a network's residuals, or their squares."""
    start = step.point
    if (jacobian := surveyed(start)) is None:
        return None
    if not jacobian.has_few_loose_entries:
        step.decline(Obstacle.LOOSE_PARAMETERS)
        return None
    has_equalities = start.evaluation.equal.any()
    at_once = jacobian.differentiates or has_equalities or not start.objective.smoothable
    return GaussNewtonState(spread=None if at_once else float(jacobian.values.std()))


def _after_waiting(step: Step, state: GaussNewtonState) -> GaussNewtonState:
    """Count one more of the other steps, or begin."""
    assert state.spread is not None
    due = state.waited in _LOOKS or (state.waited and state.waited % _LOOKS[-1] == 0)
    if due and not _must_wait(step.point, state.spread):
        return GaussNewtonState()
    step.decline(Obstacle.NOISE)
    return replace(state, waited=state.waited + 1)


def _must_wait(point: Point, first_spread: float) -> bool:
    """Whether the residuals may be noise. There is no use in waiting if they cannot be read."""
    decay = point.values[len(point.evaluation.values) :].sum()
    if decay > _REGULARISED * point.value or (jacobian := surveyed(point)) is None:
        return True
    values = jacobian.values
    if values.std() <= _FITTED * first_spread:
        return False
    if len(values) > point.plan.predicted_residuals:
        return True
    if not can_read(point, jacobian):
        return False
    chosen = np.sort(np.random.default_rng(0).permutation(len(values))[:_SAMPLE])
    pools = np.full(len(values), NOBODY)
    pools[chosen] = np.arange(len(chosen))
    rows = to_array(jacobian.rows(pools, np.ones(len(values)), len(chosen)))
    return not _leave_one_out(rows @ rows.T, values[chosen]) <= _PREDICTED * values[chosen].std()


def _leave_one_out(gram: np.ndarray, residuals: np.ndarray) -> float:
    """Return how well a Gauss-Newton step for all the other residuals would cancel each one."""
    spectrum, basis = np.linalg.eigh(gram)
    errors = []
    for damping in _DAMPINGS:
        inverse = 1 / (spectrum.clip(0) + damping * spectrum.sum() + 1e-300)
        errors.append(basis @ (inverse * (residuals @ basis)) / (basis**2 @ inverse))
    # The few points at the edge are extrapolated, so the median counts.
    return float(np.median(np.abs(errors), axis=1).min() / _MEDIAN_OF_NORMAL)
