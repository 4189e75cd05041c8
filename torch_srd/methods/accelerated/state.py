"""What one accelerated step hands to the next."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

from torch import Tensor

from ...models.state import ModelState
from ...records import record
from .moves import MoveState
from .progress import Milestone


@record(
    "accelerated",
    "epsilon least_stationarity smoothing milestone",
    reach="peak_sizes",
    past="model_state",
)
@dataclass(frozen=True)
class AcceleratedState:
    #: The largest magnitude that each parameter has had.
    peak_sizes: Tensor
    epsilon: float = 1.0
    model_state: ModelState = ModelState()
    least_stationarity: float = math.inf
    #: Set while the steps are smoothed ones.
    smoothing: MoveState | None = None
    milestone: Milestone = Milestone()

    def elsewhere(self) -> AcceleratedState:
        """Keep what still holds after the user has moved the parameters."""
        smoothing = self.smoothing and replace(self.smoothing, shift=None, gradient=None)
        model_state = ModelState(self.model_state.model, self.model_state.metric)
        return AcceleratedState(self.peak_sizes, self.epsilon, model_state, smoothing=smoothing)
