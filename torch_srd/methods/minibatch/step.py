"""The default method's step on one batch of many: momentum, a diagonal metric and a measured ε.

Gradients from different batches say nothing about curvature, but one trial on the same batch
does. Its running average sets ε. The constants were chosen on the minibatch benchmark.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from ...problem.point import Point
from ...records import record
from ...subproblems.direction import Direction
from ..outcome import Outcome, Settings, Status
from .group_weights import GroupHistory, batch_weights

# The newest batch's share in each running average.
_SQUARES, _CURVATURE, _LEVEL, _TREND = 0.01, 0.03, 0.05, 0.01
# ε is this share of the step that is best for a batch's own part of the momentum.
_SHARE = 0.4
# The first step, as a share of a typical parameter. A network may be pretrained, and easy to harm.
_FIRST, _FIRST_OF_NETWORK = 0.01, 0.001
# With few of the groups in a batch, the noise allowed falls to this share at the least.
_LEAST_QUIET = 0.07
_MOST_BOOST = 4
_MOST_GROWTH = 1.2
_MOST_TRIALS = 30


@record(
    "minibatch",
    "steps epsilon momentum squares energy curvature level log_level groups constant_rate idle "
    "agreement",
)
@dataclass(frozen=True)
class Averages:
    """Running averages over the batches."""

    steps: int
    epsilon: float
    momentum: Tensor
    squares: Tensor
    #: gᵀHg, and the curvature along the direction.
    energy: float = 0.0
    curvature: float = 0.0
    #: |f|, and its logarithm over a longer time.
    level: float = 0.0
    log_level: float = 0.0
    groups: GroupHistory | None = None
    #: The learning rate, or None once it has changed, and the steps without progress until then.
    constant_rate: float | None = None
    idle: int = 0
    #: The product of a gradient with those before it, in which the batches' noise averages out.
    agreement: float = 0.0


def minibatch_step(
    point: Point, settings: Settings, old: Averages | None, must_descend: bool
) -> Outcome:
    batch = batch_weights(point, old.groups if old else None)
    weights, groups, newest = batch.weights, batch.history, 1 - settings.momentum
    rows = point.gradients(weights[None])
    gradient = rows[0]
    new = _absorb(
        old or _initial(point, settings.rate),
        gradient,
        batch.level or abs(point.value),
        groups,
        newest,
    )
    if new.constant_rate not in (None, settings.rate):
        new = replace(new, constant_rate=None)
    roots = new.squares.sqrt()
    roots.add_(1e-6 * float(roots.mean()) + torch.finfo(roots.dtype).tiny ** 0.5)
    if settings.shares is not None:
        roots /= settings.shares
    scaled = new.momentum / roots

    # Momentum may climb a little on one batch. Only a real blow-up shortens the step.
    ceiling = point.value + (0 if must_descend else max(new.level, abs(point.value)) / 2)
    length, trial = new.epsilon * settings.rate, point
    for _ in range(3 if must_descend else _MOST_TRIALS):
        attempt = point.at(torch.add(point.x, scaled, alpha=-length))
        if attempt.value <= ceiling:
            trial = attempt
            break
        length /= 2
    if trial is point:
        length = 0.0
    else:
        slope, energy = float(gradient.dot(scaled)), float(gradient.dot(gradient / roots))
        excess = abs(float(weights @ (trial.values - point.values)) + length * slope)
        if groups is None or not groups.valid:
            # Pieces changing places is curvature too. It is capped because at a tie, where an
            # untrained classifier starts, it would shrink ε without end.
            excess = min(abs(trial.value - point.value + length * slope), 4 * excess)
        if length * abs(slope) > 100 * point.roundoff * new.level:
            new = _retune(
                new, energy, 2 * excess / length**2, length / settings.rate, newest, batch.coverage
            )
        elif slope and not new.energy:
            new = replace(new, epsilon=new.epsilon * _MOST_GROWTH)

    weights = batch.within(point)
    gap = point.gap(weights, 0.0)
    direction = Direction(length, weights, gap, gradient, scaled, np.ones(1), rows)
    return Outcome(
        Status.RUNNING,
        trial,
        direction,
        length,
        new,
        True,
        batch.report,
        math.sqrt(abs(new.agreement)),
    )


def _initial(point: Point, rate: float) -> Averages:
    x, share = point.x, _FIRST_OF_NETWORK if point.evaluation.layers > 1 else _FIRST
    typical = float(x.norm()) / math.sqrt(len(x))
    zero = torch.zeros_like(x)
    return Averages(0, share * (typical or 0.01), zero, zero, constant_rate=rate)


def _absorb(
    old: Averages,
    gradient: Tensor,
    size: float,
    groups: GroupHistory | None,
    newest_gradient: float,
) -> Averages:
    steps = old.steps + 1
    share = lambda newest: newest / (1 - (1 - newest) ** steps)
    level = old.level + share(_LEVEL) * (size - old.level)
    return Averages(
        steps,
        old.epsilon,
        old.momentum.lerp(gradient, share(newest_gradient)),
        old.squares.lerp(gradient * gradient, share(_SQUARES)),
        old.energy,
        old.curvature,
        level,
        old.log_level + share(_TREND) * (math.log(level + 1e-300) - old.log_level),
        groups,
        old.constant_rate,
        old.idle,
        old.agreement + share(_SQUARES) * (float(gradient.dot(old.momentum)) - old.agreement),
    )


def _retune(
    old: Averages, energy: float, curvature: float, used: float, newest: float, coverage: float
) -> Averages:
    share = _CURVATURE / (1 - (1 - _CURVATURE) ** old.steps)
    energy = old.energy + share * (energy - old.energy)
    curvature = old.curvature + share * (curvature - old.curvature)
    stable = _SHARE * newest * energy / curvature if curvature else math.inf
    # Batch noise keeps the loss about ε·gᵀHg/4 above its least: allow half the loss itself.
    quiet = 2 * old.level / energy if energy and old.level else math.inf
    # Groups that take turns pull x back and forth across a kink, where noise costs far more.
    quiet *= max(coverage**3, _LEAST_QUIET)
    # While the loss still falls by a good factor, noise is not yet what limits it.
    fall = old.log_level - math.log(old.level + 1e-300)
    boost = math.exp(min(max(1.5 * fall, 0), math.log(_MOST_BOOST)))
    # With no schedule to quiet the noise in the end, do some of that once progress stops.
    idle = old.idle + (fall < 0.05 and old.constant_rate is not None)
    calm = max(1 / math.sqrt(1 + idle / 30), 0.1)
    epsilon = min(_MOST_GROWTH * used, calm * boost * min(stable, quiet))
    return replace(old, epsilon=epsilon, energy=energy, curvature=curvature, idle=idle)
