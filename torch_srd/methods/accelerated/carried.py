"""What one accelerated step hands to the next."""

from __future__ import annotations

import math
from dataclasses import dataclass

from torch import Tensor

from ...models.past import Past
from ...records import record


@record("accelerated", "reach epsilon past least_stationarity")
@dataclass(frozen=True)
class Carried:
    #: The largest magnitude that each parameter has had.
    reach: Tensor
    epsilon: float = 1.0
    past: Past = Past()
    least_stationarity: float = math.inf

    def elsewhere(self) -> Carried:
        """Keep what still holds after the user has moved the parameters."""
        return Carried(self.reach, self.epsilon, Past(self.past.model, self.past.metric))
