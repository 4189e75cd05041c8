"""What a `ValidationTuner` sets, and what it has found so far."""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass

from ..optimizer import Control, SRDescent
from ..pieces.offsets import Offsets
from ..records import record
from .gaps import GroupTally
from .path import DecayPath

# A factor of e in the objective is worth this many standard errors of the metric.
_LOSS_WEIGHT = 5
# But it cannot outweigh a lead of this many.
_WITHIN_NOISE = 2


@record("tuning", "weight_decay offsets")
@dataclass(frozen=True)
class Tuning:
    """What the optimizer trains under."""

    weight_decay: float
    offsets: Offsets | None = None

    def apply_to(self, opt: SRDescent, ratios: tuple[float, ...] = ()) -> None:
        """A parameter group without a ratio gets the whole decay."""
        for group, ratio in zip(opt.param_groups, itertools.chain(ratios, itertools.repeat(1))):
            group["weight_decay"] = self.weight_decay * ratio
            # The path is in the objective's units.
            group.pop("decoupled_weight_decay", None)
        Control(opt).set_offsets(self.offsets)


@record("tuner_check", "step tuning training validation estimate metric violation expected")
@dataclass(frozen=True)
class Check:
    #: How many steps the optimizer had taken.
    step: int
    tuning: Tuning
    training: float
    validation: float
    #: What the checkpoint is chosen by: the averaged model's objective, or metric, on new data.
    estimate: float
    #: The averaged model's metric on the validation rows.
    metric: float | None = None
    #: By how much it may break a limit. Once the limits are steered, that comes first.
    violation: float | None = None
    #: Under a metric of groups, that model's metric and objective as expected on new data.
    expected: tuple[float, float] | None = None

    @property
    def row(self) -> dict[str, float]:
        names = "step", "training", "validation", "estimate", "metric", "violation"
        known = {name: getattr(self, name) for name in names if getattr(self, name) is not None}
        return {**known, "weight_decay": self.tuning.weight_decay}


@record("steering", "origin first progress")
@dataclass(frozen=True)
class Steering:
    """The last stage, in which the metric sets the offsets. It goes on from check `origin`."""

    origin: int
    #: Its own first check, and how many whole ones it has had.
    first: int
    progress: float = 0.0


@record("tuner", "tuning ratios path checks best tally values limits steering noise")
@dataclass(frozen=True)
class TunerState:
    tuning: Tuning
    #: Each parameter group's decay, over the largest.
    ratios: tuple[float, ...]
    path: DecayPath
    #: The first is from before any training.
    checks: tuple[Check, ...]
    best: int = 0
    #: What the steps since the last check have seen: the groups, the objective, the constraints.
    tally: GroupTally | None = None
    values: tuple[float, ...] = ()
    limits: GroupTally | None = None
    steering: Steering | None = None
    #: The standard error of the smallest group's metric, or 0.
    noise: float = 0.0

    def estimate_of(self, metric: float, loss: float) -> float:
        """The best of many noisy rates is mostly luck, so within their noise the loss decides.

        It goes by the change since the best check, since the losses' floor is still being found.
        """
        best = self.checks[self.best]
        if best.expected is None or not math.isfinite(best.estimate + metric + loss):
            return metric
        new, old = loss - self.path.floor, best.expected[1] - self.path.floor
        rise = _LOSS_WEIGHT * self.noise * (math.log(new / old) if new > 0 and old > 0 else 0.0)
        least = min(check.expected[0] for check in self.checks if check.expected)
        if metric > least + _WITHIN_NOISE * self.noise:
            rise = max(rise, 0.0)
        rise = min(rise, _WITHIN_NOISE * self.noise)
        return best.estimate + metric - best.expected[0] + rise

    def beats_the_best(self, check: Check) -> bool:
        best = self.checks[self.best]
        if self.steering is not None and check.violation != best.violation:
            return (check.violation or 0.0) < (best.violation or 0.0)
        # Error rates often tie, as at 0. The losses then tell which model has the wider margin.
        tie = check.metric is not None and check.estimate == best.estimate < math.inf
        return check.validation < best.validation if tie else check.estimate < best.estimate
