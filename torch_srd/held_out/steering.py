"""Lets the metric steer: the proxy-Lagrangian of Cotter and others (arXiv 1809.04198).

The parameters follow the smooth losses. Each group's offset, and each constraint's shift, is set so
that the sum stands for the true rate on new data. Near a model, a loss and a rate change about in
the ratio of their spreads over the rows, which gives the rate the loss's unit.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
import torch

from ..objectives.base import Objective
from ..pieces.offsets import Offsets
from .estimates import Estimates
from .evaluation import Measurement
from .gaps import GroupTally, aligned, estimated_gaps, estimated_losses
from .group_table import FEW_ROWS

# An offset or a shift goes this far toward its aim at each check, as the rates answer in turn.
_RATE = 0.5
# Moving a normal margin changes its loss and its error rate in this times their spreads' ratio.
_SLOPE = 1.4
# Limits are aimed at with a margin of this many standard errors, and count as met a little sooner.
_MARGIN = 1.3
_LEEWAY = 0.3
# Between a gap and its negative this many are left, since the rest would only chase noise.
_LEAST_ROOM = 0.2
_ROUNDING = 1e-5  # A limit that binds is met only this closely in float32.


@dataclass(frozen=True)
class Forecast:
    """What the metric is expected to be on new data."""

    value: float
    groups: Estimates | None
    limits: Estimates | None
    #: Which of the limits are equalities.
    equal: np.ndarray

    @staticmethod
    def of(validation: Measurement, training: Measurement | None, objective: Objective) -> Forecast:
        value = validation.report.value
        groups, limits = validation.pieces, validation.constraints
        if not math.isfinite(value):
            return Forecast(math.inf, None, None, validation.equal)
        if groups is not None and training is not None and training.pieces is not None:
            tally = GroupTally.measured(training.pieces)
            pooled = tally.means + estimated_gaps(tally, groups)
            # Pooling is the less noisy, but a group that is learned by heart can hide behind it.
            both = (
                objective(torch.from_numpy(e)) for e in (pooled, estimated_losses(tally, groups))
            )
            value = float(sum(both)) / 2
            groups = replace(aligned(groups, tally.labels), values=pooled)
        if limits is not None and training is not None and training.constraints is not None:
            limits = _pooled(limits, aligned(training.constraints, limits.labels))
        return Forecast(value, groups, limits, validation.equal)

    @property
    def violation(self) -> float:
        """By how much the worst limit is broken, once its rate has its margin."""
        if self.limits is None:
            return 0.0
        margins = (_margins(self.limits) - _LEEWAY * np.nan_to_num(self.limits.errors)).clip(0)
        return self._worst(margins)

    @property
    def is_broken(self) -> bool:
        """Whether a limit is more likely broken than not."""
        return self.limits is not None and self._worst(0.0) > 0

    @property
    def is_sure(self) -> bool:
        """Whether there are rows enough for every limit to hold with its whole margin."""
        if (limits := self.limits) is None:
            return True
        has_rows = not ((limits.counts > 0) & (limits.counts < FEW_ROWS)).any()
        return has_rows and not self._worst((_MARGIN - _LEEWAY) * np.nan_to_num(limits.errors))

    def _worst(self, margins: np.ndarray | float) -> float:
        assert self.limits is not None
        values, errors = self.limits.values, np.nan_to_num(self.limits.errors)
        # An equality can hold only up to its noise.
        excess = np.where(self.equal, np.abs(values) - errors, values + margins)
        worst = float(np.nan_to_num(excess, nan=math.inf).max(initial=0.0))
        return worst if worst > _ROUNDING else 0.0


def followed_groups(
    old: Offsets, training: GroupTally, losses: Estimates, rates: Estimates, weight: float
) -> Offsets:
    """`losses` are on the validation rows, and `weight` is 1 after a whole check's training."""
    losses, rates = aligned(losses, training.labels), aligned(rates, training.labels)
    if not (known := np.isfinite(rates.values)).any():
        return old
    # A group without a rate is taken to be as bad as the worst.
    values = np.where(known, rates.values, rates.values[known].max())
    roots = np.sqrt(losses.counts)
    spreads = (np.nansum(each.errors * roots) for each in (losses, rates))
    wanted = _SLOPE * _ratio(*spreads) * values - training.means
    offsets = old.of(training.labels)
    offsets = offsets + weight * _RATE * (wanted - offsets)
    # Only their differences matter, and the objective should stay a loss.
    return replace(old, labels=training.labels, values=offsets - offsets.min())


def followed_limits(
    old: Offsets, training: GroupTally, smooth: Estimates, forecast: Forecast, weight: float
) -> Offsets:
    """`training` and `smooth` have the constraints of `fn`, the latter on the validation rows."""
    assert forecast.limits is not None
    margins = np.where(forecast.equal, 0.0, _margins(forecast.limits))
    aims = replace(forecast.limits, values=forecast.limits.values + margins)
    smooth, aims = aligned(smooth, training.labels), aligned(aims, training.labels)
    ratios = np.array([_ratio(*pair) for pair in zip(smooth.errors, aims.errors)])
    shifts = old.shifts_of(training.labels)
    change = np.nan_to_num(_SLOPE * ratios * aims.values - training.means - shifts)
    shifts = shifts + weight * _RATE * change
    return replace(old, constraint_labels=training.labels, shifts=shifts)


def _margins(limits: Estimates) -> np.ndarray:
    """A gap and its negative have the same noise. Their margins must leave room between them."""
    errors, values = np.nan_to_num(limits.errors), limits.values
    margins = _MARGIN * errors
    order = errors.argsort()
    for pair in zip(order, order[1:]):
        mirrors = list(pair)
        if math.isclose(*errors[mirrors], rel_tol=1e-6):
            room = -values[mirrors].mean() - _LEAST_ROOM * errors[mirrors]
            margins[mirrors] = np.minimum(margins[mirrors], room.clip(0))
    return margins


def _pooled(validation: Estimates, training: Estimates) -> Estimates:
    """The training rows count as far as the model has not fitted their noise."""
    gaps = validation.values - training.values
    noise, own = validation.errors**2, training.errors**2
    spread = np.maximum(2 * own, gaps**2 - noise)
    with np.errstate(invalid="ignore"):
        share = np.nan_to_num(noise / (noise + spread))
    values = validation.values - share * np.nan_to_num(gaps)
    return replace(validation, values=values, errors=validation.errors * np.sqrt(1 - share))


def _ratio(loss_spread: float, rate_spread: float) -> float:
    return loss_spread / rate_spread if loss_spread > 0 and rate_spread > 0 else 1.0
