"""Ends a long run among hidden kinks, which could go on gaining last digits for ever."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

from ...limits import SMALL_MODEL
from ...models.state import ModelState
from ...problem.point import Point
from ...records import record
from .certificate import Certificate

_STEPS = 100  # A bundle needs dozens of steps to learn a vertex, and gains little meanwhile.
_LEAST_GAIN = 1e-7  # The fraction of f's terms that so many steps must gain.
_RECENT_KINK = 0.01  # What is left of a sign of a kink after about 40 steps.


@record("milestone", "value stationarity steps")
@dataclass(frozen=True)
class Milestone:
    """Where f or its least gradient last fell by much, and the steps since."""

    value: float = math.inf
    stationarity: float = math.inf
    steps: int = 0

    def after(self, point: Point, certificate: Certificate) -> Milestone:
        if len(point.x) <= SMALL_MODEL:
            return self
        stationarity = certificate.directions[0].stationarity
        gains = abs(self.value - point.value) > _LEAST_GAIN * certificate.size
        if gains or stationarity < self.stationarity / 2:
            return Milestone(point.value, min(stationarity, self.stationarity))
        return replace(self, steps=self.steps + 1)

    def wants_restart(self, model_state: ModelState) -> bool:
        """Among kinks a metric shrinks until it jams. So a fresh one gets half of the steps."""
        return self.steps == _STEPS // 2 and model_state.kinks > _RECENT_KINK

    def is_overdue(self, model_state: ModelState) -> bool:
        return self.steps >= _STEPS and model_state.kinks > _RECENT_KINK
