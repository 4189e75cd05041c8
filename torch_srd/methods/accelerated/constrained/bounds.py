"""Keeps the bounds by one partition of the entries, and then hands the step to the penalty method.

A *held* entry stays at its bound. A *faced* one has its bounds as inequalities in the QP. A *free*
one is clipped after each trial, as in Bertsekas's projected Newton method (1982). Clipping is
cheap, but can jam where a kink meets a bound. Faces then take over: for all the entries, or for
those inside the box and a few more. Before any verdict, the held entries are looked at again.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from ....problem.constraints import violations
from ....problem.point import Point
from ....problem.restrictions import holding, other_sides, penalised, unrestricted, with_faces
from ....tensors import patternless, to_array
from ..evidence import Doubt
from ..exact import suits_newton
from ..state import Result, State
from .penalty import InnerStep, PenaltyMethod
from .penalty_parameters import initial_penalties

_JAMMED = 1e-4  # A clipped step that gains less than this fraction of f is jammed.
_CANDIDATES = 200  # So many entries at their bounds get faces beside those inside.
# The held entries can cycle, and each partition costs a whole verdict. Of either kind:
_MOST_PARTITIONS = 6
_MOST_TIES = 64  # Each tied side costs a whole search.
# The first is the fraction-to-the-boundary rule of interior-point methods.
_FRACTIONS = (0.99, 0.5, 0.1, 0.01, 0.0)


@dataclass(frozen=True)
class Partition:
    """The entries that are neither held nor faced are free."""

    held: Tensor | None = None
    faced: np.ndarray | None = None

    @staticmethod
    def facing(entries: np.ndarray, x: Tensor) -> Partition:
        """Hold all the other entries."""
        if len(entries) == len(x):
            return Partition(faced=entries)
        held = torch.ones(len(x), dtype=torch.bool, device=x.device)
        held[torch.from_numpy(entries).to(x.device)] = False
        return Partition(held, entries)

    def applied(self, point: Point) -> Point:
        point = point if self.held is None else holding(point, self.held)
        return point if self.faced is None else with_faces(point)


def constrained_step(start: Point, state: State, inner_step: InnerStep) -> Result:
    result = _within_bounds(start, state, inner_step)
    if result.has_converged and not start.objective.convex:
        result = _on_other_sides(start, result, inner_step)
    result = _short_of_steep_bounds(start, result)
    if state.gauss_newton is None:
        return result
    return replace(result, state=replace(result.state, gauss_newton=state.gauss_newton))


def _within_bounds(start: Point, state: State, inner_step: InnerStep) -> Result:
    by_newton = suits_newton(_with_all_kinks(start), state)
    if not by_newton and start.box is not None and (faced := _once_faced(start, state)):
        by_newton, state = True, faced
    assembles = start.plan.jacobian.for_constraints and not by_newton
    if start.box is None:
        return PenaltyMethod(start, start, assembles, inner_step).step(state)
    partition = _first_partition(start, state, by_newton, assembles)
    tried: list[Partition] = []
    crawled = None
    while True:
        is_working_set = partition.held is not None and partition.faced is not None
        point = partition.applied(start)
        result = PenaltyMethod(start, point, assembles or is_working_set, inner_step).step(state)
        if (penalties := result.state.penalties) and penalties.entries is not partition.faced:
            penalties = replace(penalties, entries=partition.faced)
            result = replace(result, state=replace(result.state, penalties=penalties))
        jams = point.function.clips and assembles and _gains_little(start, result)
        if partition.held is None or (result.has_moved and not jams):
            return result
        gradient = start.gradients(result.direction.weights[None])[0]
        settled = not result.has_moved and _all_press(start, result, gradient, partition.held)
        if settled and (is_working_set or not result.has_stalled):
            return crawled if crawled and result.has_stalled else result
        crawled = result if result.has_moved else crawled
        tried.append(partition)
        if (following := _next_partition(start, gradient, tried, result)) is None:
            return crawled or result.doubted(Doubt.UNSETTLED)
        partition, state = following, State()


def _with_all_kinks(point: Point) -> Point:
    """The constraints' kinks show only under their penalty."""
    count = len(violations(point))
    return penalised(point, np.ones(count), point.settings) if count else point


def _once_faced(start: Point, state: State) -> State | None:
    """Return the state for Newton's steps on a smooth f, if they have begun or clipping crawls."""
    past, clips = state.model_state, state.penalties is None or state.penalties.entries is None
    if clips and past.work.steps >= start.plan.bounds.clipped_steps:
        state = State(state.peak_sizes)
    elif past.model != "newton":
        return None
    return state if suits_newton(_with_all_kinks(with_faces(start)), state) else None


def _first_partition(start: Point, state: State, by_newton: bool, assembles: bool) -> Partition:
    plan, penalties = start.plan.bounds, state.penalties
    if by_newton or plan.faced_at_once:
        return Partition(faced=np.arange(len(start.x)))
    if penalties and penalties.entries is not None and len(penalties.entries) <= plan.most_faced:
        return Partition.facing(penalties.entries, start.x)
    assert start.box is not None
    gradient = start.gradients(_likely_weights(start, state, assembles)[None])[0]
    return Partition(held=start.box.blocks(start.x, gradient))


def _likely_weights(start: Point, state: State, assembles: bool) -> np.ndarray:
    """Return the last step's y, or else the one that the step will start from."""
    count, penalties = len(violations(start)), state.penalties
    if (len(penalties.current) if penalties else 0) != count:
        state, penalties = State(), None
    if state.moves is not None and state.moves.weights is not None:
        return state.moves.weights
    if state.model_state.last is not None:
        return state.model_state.last.weights
    if count:
        penalties = penalties or initial_penalties(start, count, assembles)
        start = penalised(start, penalties.current, start.settings)
    if state.moves is not None:
        return start.objective.smoothed(start.values, state.moves.width)[1]
    return start.maximiser


def _next_partition(
    start: Point, gradient: Tensor, tried: list[Partition], result: Result
) -> Partition | None:
    """`gradient` is that of the last result, whose weights may press on other bounds."""
    assert start.box is not None
    last, pressing = tried[-1], start.box.blocks(start.x, gradient)
    faced = sum(partition.faced is not None for partition in tried)
    if not (faced or result.has_moved) and len(tried) < _MOST_PARTITIONS:
        assert last.held is not None
        if not torch.equal(pressing, last.held):
            return Partition(held=pressing)
    if faced < _MOST_PARTITIONS and (entries := _to_face(start, gradient)) is not None:
        return Partition.facing(entries, start.x)
    # The faced entries have become too many, so clipping gets its turn if it has had none.
    return Partition(held=pressing) if faced == len(tried) else None


def _to_face(point: Point, gradient: Tensor) -> np.ndarray | None:
    """Return all the entries, or those inside the box and those that press least on it."""
    box, x, most = point.box, point.x, point.plan.bounds.most_faced
    assert box is not None
    if len(x) <= most:
        return np.arange(len(x))
    pressure = to_array(torch.where(box.blocks(x, gradient), gradient.abs(), -gradient.abs()))
    inside = ((x > box.low) & (x < box.high)).numpy(force=True)
    pressure[inside], pressure[box.pinned.numpy(force=True)] = -math.inf, math.inf
    count = np.count_nonzero(inside) + _CANDIDATES
    return np.sort(pressure.argsort(kind="stable")[:count]) if count <= most else None


def _gains_little(start: Point, result: Result) -> bool:
    gain, kinked = start.value - result.point.value, start.objective.kinks is not None
    return kinked and 0 <= gain < _JAMMED * abs(start.value)


def _all_press(point: Point, result: Result, gradient: Tensor, held: Tensor) -> bool:
    """Whether each held entry would stay if it were free, but for rounding in its own terms."""
    assert point.box is not None
    pull = gradient.abs() * (held & ~point.box.blocks(point.x, gradient))
    if not pull.any():
        return True
    # Under uneven weights the terms no longer cancel, and show their size.
    uneven = result.direction.weights * patternless(len(point.values))
    terms = point.gradients(uneven[None])[0].abs()
    return bool((pull <= math.sqrt(point.roundoff) * terms).all())


def _on_other_sides(start: Point, result: Result, inner_step: InnerStep) -> Result:
    """A penalised step follows one side of a downward kink, which may be the blocked one."""
    afresh = State(result.state.peak_sizes, penalties=result.state.penalties)
    for tried, side in enumerate(other_sides(start)):
        if tried == _MOST_TIES:
            return result.doubted(Doubt.UNSETTLED)
        if (other := _within_bounds(side, afresh, inner_step)).has_moved:
            return replace(other, point=unrestricted(other.point, start))
    return result


def _short_of_steep_bounds(start: Point, result: Result) -> Result:
    """Keep a step off a bound at which the slope is infinite, as that of a square root is at 0."""
    box, end = start.box, result.point
    if box is None or not result.has_moved:
        return result
    landed = ((end.x <= box.low) | (end.x >= box.high)) & (end.x != start.x)
    if not landed.any() or _has_slope(end):
        return result
    for fraction in _FRACTIONS:
        nearer = start.at(start.x.lerp(end.x, fraction))
        if nearer.value <= max(start.value, end.value) and _has_slope(nearer):
            break
    result = replace(result, point=nearer, state=result.state.elsewhere())
    return result if fraction else result.doubted(Doubt.STEEP_BOUND)


def _has_slope(point: Point) -> bool:
    weights = np.ones((1, len(point.values)))
    return math.isfinite(float(point.gradients(weights, checked=False).sum()))
