"""The default method's step on one batch of many: momentum, a rotated diagonal metric, and a
trial every few steps to measure ε."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from ...limits import SMALL_MODEL
from ...problem.point import Point
from ...subproblems.direction import Direction
from ...tensors import copy_of, output_buffer
from ..outcome import Outcome, Settings, Status
from .averages import MOST_GROWTH, MinibatchState
from .group_weights import BatchWeights, batch_weights
from .masses import relative_masses
from .multipliers import batch_multipliers
from .rotation import SoapBasis

# The newest batch's share in the squared gradients. A large model's loss can fall by orders of
# magnitude, and a long memory would hold its steps back.
_SQUARES, _SQUARES_IF_LARGE = 0.01, 0.1
# No entry's scale counts as less than this share of the mean. Rotating leaves rounding error in
# the directions that have no gradient.
_FLOOR, _FLOOR_IF_LARGE = 1e-6, 1e-4
# Trials become rarer as the run goes on, down to one step in eight.
_MOST_UNTRIED, _SLOWING = 7, 16
_MOST_TRIALS, _MOST_TRIALS_TO_DESCEND = 30, 3


@dataclass(frozen=True)
class _Heading:
    """The step is along −`scaled`, where f falls by `slope`. `energy` is gᵀHg."""

    scaled: Tensor
    slope: float
    energy: float
    stationarity: float


def minibatch_step(
    point: Point, settings: Settings, old: MinibatchState | None, must_descend: bool
) -> Outcome:
    old = old or MinibatchState.at(point, settings.rate)
    batch, old = _weighed(point, old, must_descend)
    rows = point.gradients(batch.weights[None], checked=False)
    large, length = len(point.x) > SMALL_MODEL, old.epsilon * settings.rate
    overdue = old.untried >= min(_MOST_UNTRIED, old.steps // _SLOWING)
    tries = must_descend or not large or overdue or length > old.trusted
    new, heading = _absorb(old, point, rows[0], batch, settings, tries)
    if tries:
        new, end, length = _try(new, point, heading, batch, settings, must_descend)
        x = end.x
    else:
        x = point.moved(heading.scaled, length)
        new, end = replace(new, untried=new.untried + 1, before=point.x), point
    weights = batch.within(point)
    gap = point.gap(weights, 0.0)
    direction = Direction(length, weights, gap, rows[0], heading.scaled, np.ones(1), rows)
    direction.stationarity = heading.stationarity
    return Outcome(
        Status.RUNNING,
        end,
        direction,
        length,
        new,
        minibatch=True,
        groups=batch.report,
        smoothed_stationarity=math.sqrt(abs(new.agreement)),
        untried=None if tries else x,
        # The same for every step, or the log would jump at each trial.
        value=point.value if large and not must_descend else None,
    )


def _weighed(
    point: Point, old: MinibatchState, must_descend: bool
) -> tuple[BatchWeights, MinibatchState]:
    """Return the weights of this batch's pieces and constraints, and what they leave behind."""
    evaluation = point.evaluation
    own, limits = (
        slice(evaluation.piece_count),
        slice(evaluation.piece_count, len(evaluation.values)),
    )
    factors, masses = relative_masses(point, old.masses)
    steps = None if must_descend else old.steps
    batch = batch_weights(point, old.groups, steps, 1.0 if factors is None else factors[own])
    if any(evaluation.layout.constraints):
        weights, values = batch.weights.copy(), point.values * (1 if factors is None else factors)
        weights[limits], multipliers = batch_multipliers(
            point, values[limits], old.multipliers, old.steps + 1
        )
        # Beside f alone, a large multiplier would look like noise and stop the steps it calls for.
        penalty = float((weights[limits] * values[limits]).clip(0).sum())
        batch = replace(batch, weights=weights, level=(batch.level or abs(point.value)) + penalty)
        old = replace(old, multipliers=multipliers)
    if factors is None:
        return batch, old
    batch = replace(batch, weights=batch.weights * factors, unscaled=batch.weights)
    return batch, replace(old, masses=masses)


def _absorb(
    old: MinibatchState,
    point: Point,
    gradient: Tensor,
    batch: BatchWeights,
    settings: Settings,
    tries: bool,
) -> tuple[MinibatchState, _Heading]:
    """Add the gradient, which is overwritten, to the averages."""
    large, newest = len(gradient) > SMALL_MODEL, 1 - settings.momentum
    new = replace(old, steps=old.steps + 1)
    rotation, momentum, squares = old.rotation, old.momentum, old.squares
    if large:
        rotation, momentum, squares = _turned(new, point)
        rotation = rotation.seen(gradient, new.steps)
        rotation.rotate_(gradient)
    agreement = gradient.dot(momentum)
    momentum = torch.lerp(momentum, gradient, new.share(newest), out=output_buffer(gradient))
    share = new.share(_SQUARES_IF_LARGE if large else _SQUARES)
    squares = torch.mul(squares, 1 - share, out=output_buffer(gradient))
    squares.addcmul_(gradient, gradient, value=share)
    roots = torch.sqrt(squares, out=output_buffer(gradient))
    floor = roots.mean().mul_(_FLOOR_IF_LARGE if large else _FLOOR)
    roots.add_(floor.add_(torch.finfo(roots.dtype).tiny ** 0.5))
    if settings.lr_scales is not None:
        roots /= settings.lr_scales
    # Nesterov's look ahead.
    scaled = torch.lerp(momentum, gradient, newest, out=output_buffer(gradient)).div_(roots)
    if point.box is not None:
        roots.masked_fill_(blocked := point.box.blocks(point.x, scaled), math.inf)
        scaled.masked_fill_(blocked, 0.0)
    products = [agreement, gradient.norm()]
    if tries:
        products += [gradient.dot(scaled), gradient.dot(torch.div(gradient, roots, out=roots))]
    agreed, norm, slope, energy = (*torch.stack(products).tolist(), 0.0, 0.0)[:4]
    point.evaluation.check_gradient(norm)
    new = replace(
        new,
        momentum=momentum,
        squares=squares,
        groups=batch.history,
        constant_rate=old.constant_rate if old.constant_rate == settings.rate else None,
        rotation=rotation,
        before=None,
        **new.trend(batch.level or abs(point.value), agreed),  # type: ignore[arg-type]
    )
    scaled = rotation.rotate_(scaled, back=True) if rotation else scaled
    return new, _Heading(scaled, slope, energy, norm)


def _turned(old: MinibatchState, point: Point) -> tuple[SoapBasis, Tensor, Tensor]:
    """Return the coordinates for this step, with the momentum and the squares in them."""
    if point.box is not None:
        # Clipping is a projection only in the parameters' own axes.
        turned = old.rotation is not None and old.rotation.matrices
        momentum = (
            old.rotation.rotate_(copy_of(old.momentum), back=True)
            if turned and old.rotation
            else old.momentum
        )
        return SoapBasis(()), momentum, old.squares
    rotation = old.rotation or SoapBasis.of(point.shapes, point.x)
    if old.steps < rotation.due or not rotation.matrices:
        return rotation, old.momentum, old.squares
    renewed = rotation.renewed(old.steps)
    momentum = renewed.rotate_(rotation.rotate_(copy_of(old.momentum), back=True))
    # The squares cannot be rotated. Those that are now too small would make a long step.
    return renewed, momentum, momentum.square().clamp_(min=old.squares)


def _try(
    old: MinibatchState,
    point: Point,
    heading: _Heading,
    batch: BatchWeights,
    settings: Settings,
    must_descend: bool,
) -> tuple[MinibatchState, Point, float]:
    """Return the averages after a trial on this batch, the point reached and the step's length."""
    # Momentum may climb a little on one batch. Only a real blow-up shortens the step.
    ceiling = (
        batch.value(point) if must_descend else point.value + max(old.level, abs(point.value)) / 2
    )
    length = old.epsilon * settings.rate
    for _ in range(_MOST_TRIALS_TO_DESCEND if must_descend else _MOST_TRIALS):
        trial = point.along(heading.scaled, length)
        if (
            batch.value(trial) if must_descend and trial.value < math.inf else trial.value
        ) <= ceiling:
            break
        length /= 2
    else:
        return replace(old, trusted=0.0), point, 0.0
    linear, new = length * heading.slope, old
    excess = abs(float(batch.weights @ (trial.values - point.values)) + linear)
    if batch.history is None or not batch.history.valid:
        # Pieces changing places is curvature too. It is capped because at a tie, where an
        # untrained classifier starts, it would shrink ε without end.
        excess = min(abs(batch.value(trial) - batch.value(point) + linear), 4 * excess)
    if abs(linear) > 100 * point.roundoff * old.level:
        curvature, newest = 2 * excess / length**2, 1 - settings.momentum
        new = old.retuned(heading.energy, curvature, length, settings.rate, newest, batch.coverage)
    elif heading.slope and not old.energy:
        new = replace(old, epsilon=old.epsilon * MOST_GROWTH)
    return replace(new, untried=0), trial, length
