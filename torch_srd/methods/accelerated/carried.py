"""What one accelerated step hands to the next."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

from torch import Tensor

from ...models.past import Past
from ...records import record
from .smoothing import Smoothing


@record("accelerated", "reach epsilon past least_stationarity smoothing")
@dataclass(frozen=True)
class Carried:
    #: The largest magnitude that each parameter has had.
    reach: Tensor
    epsilon: float = 1.0
    past: Past = Past()
    least_stationarity: float = math.inf
    #: Set while the steps are smoothed ones.
    smoothing: Smoothing | None = None

    def elsewhere(self) -> Carried:
        """Keep what still holds after the user has moved the parameters."""
        smoothing = self.smoothing and replace(self.smoothing, shift=None, gradient=None)
        past = Past(self.past.model, self.past.metric)
        return Carried(self.reach, self.epsilon, past, smoothing=smoothing)
