"""Measures a model for the tuner: its losses, its metric, and what they will be on new data."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import nn

from ..objectives.sum import Sum
from ..optimizer import Control, SRDescent
from .evaluation import Measurement, collect
from .gaps import GroupTally, estimated_losses
from .group_table import is_judged
from .snapshots import evaluating
from .steering import Forecast

# Without samples, the objective is taken to lie this fraction of its fall above its floor.
_LEFT_TO_FALL = 0.05

Function = Callable[[Any], Any]


@dataclass(frozen=True)
class Judge:
    """It takes the model as it is at each call. `batches` are the validation data."""

    opt: SRDescent
    model: nn.Module
    fn: Function
    batches: Iterable[Any]
    metric: Function | None
    train: Iterable[Any] | None

    def forecast(self, validation: Measurement) -> Forecast:
        # The training rows tell only of groups and limits.
        helps = self.train is not None and (validation.pieces or validation.constraints)
        training = self.measure(self.metric or self.fn, on_training=True) if helps else None
        return Forecast.of(validation, training, self.opt.objective)

    def measure(self, fn: Function, on_training: bool = False) -> Measurement:
        batches = self.train if on_training and self.train is not None else self.batches
        with evaluating(self.model):
            collected = collect(
                _taking_numbers(fn) if fn is self.metric else fn, batches, self.opt.distributed
            )
        try:
            measured = collected.measure(self.opt.objective)
        except ValueError as error:
            which = "training" if on_training else "validation"
            raise ValueError(f"on the {which} data, {error}") from None
        # The terms of a sum are no groups that could be traded against each other.
        return replace(measured, pieces=None) if isinstance(self.opt.objective, Sum) else measured

    def objective(self, pieces: np.ndarray) -> float:
        return float(self.opt.objective(torch.from_numpy(pieces)))

    def estimate(self, losses: Measurement, tally: GroupTally | None) -> float:
        if not math.isfinite(losses.report.value):
            return math.inf
        if tally is None or losses.pieces is None:
            return losses.report.value
        return self.objective(estimated_losses(tally, losses.pieces))

    def reliable(self, losses: Measurement) -> float:
        """Return the objective over the groups that have rows enough."""
        groups = losses.pieces
        if groups is None or not (judged := is_judged(groups.counts)).any():
            return losses.report.value
        return self.objective(groups.values[judged])

    def noise(self, losses: Measurement) -> float:
        groups = losses.pieces
        if groups is None or not (judged := is_judged(groups.counts)).any():
            return losses.error
        return float(np.median(groups.errors[judged]))

    def floor(self, losses: Measurement, first: float) -> float:
        """Return the least that the objective could be, going by these losses."""
        if not Control(self.opt).takes_level:
            return 0.0
        value = losses.report.value
        guess = math.inf if losses.has_samples else value - _LEFT_TO_FALL * abs(first - value)
        return min(losses.least, guess) if math.isfinite(value) else math.inf

    def doubt_of_limits(self) -> str | None:
        forecast = self.forecast(self.measure(self.metric or self.fn))
        if forecast.is_broken:
            return (
                "no checkpoint meets the limits on the validation data, so the model is the one "
                "that came nearest. Loosen them, or train for longer."
            )
        if forecast.is_sure:
            return None
        assert forecast.limits is not None
        noise = np.nan_to_num(forecast.limits.errors).max()
        return (
            "the validation rows are too few to tell whether the limits hold on new data: their "
            f"rates have standard errors of up to {noise:.2g}."
        )


def _taking_numbers(metric: Function) -> Function:
    """Other libraries' metrics return a plain number."""

    def as_tensor(batch: Any) -> Any:
        result = metric(batch)
        return (
            torch.tensor(float(result), device="cpu")
            if isinstance(result, (float, np.floating))
            else result
        )

    return as_tensor


def noise_of(rates: Measurement) -> float:
    """Return the smallest group's standard error. A new model's rows differ mostly by group."""
    if (groups := rates.pieces) is None or not (counted := groups.counts > 0).any():
        return 0.0
    counts, values = groups.counts[counted], groups.values[counted]
    within = np.nan_to_num(groups.errors[counted]) ** 2 * counts
    return math.sqrt((within.mean() + values.var()) / counts.min())


def check_same_form(losses: Measurement, rates: Measurement) -> None:
    if not math.isfinite(rates.report.value):
        raise ValueError(f"the metric is {rates.report.value} before any training.")
    if losses.equal.tolist() != rates.equal.tolist():
        raise ValueError(
            f"fn returns {len(losses.equal)} constraints and metric {len(rates.equal)}. Return the "
            "same limits from both, in the same order: smooth ones from fn, true ones from metric."
        )
