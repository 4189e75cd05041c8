"""What one Gauss-Newton step hands to the next."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from torch import Tensor

from ...records import record

_FIRST_DAMPING = 1e-3  # Marquardt's.
_FIRST_ROWS = 300  # Fewer would cost no less than the closure calls of a move.
# The softness may hide this many moves' worth of decrease.
_SOFTNESS_OVER_PROGRESS = 8.0


@record("gauss_newton", "damping progress rows moves multipliers shift spread waited")
@dataclass(frozen=True)
class GaussNewtonState:
    #: Levenberg and Marquardt's λ, as a fraction of the Gram matrix's trace.
    damping: float = _FIRST_DAMPING
    #: The running mean of the fraction of the merit that a move gains.
    progress: float = 1.0
    #: The most rows of the sketch.
    rows: int = _FIRST_ROWS
    moves: int = 0
    #: Lawson's for the pieces, and for each constraint its multiplier over its weight.
    multipliers: np.ndarray | None = None
    shift: Tensor | None = None
    #: While a regression is left to other steps: the first residuals' spread, and those steps.
    spread: float | None = None
    waited: int = 0

    @property
    def softness(self) -> float:
        """While moves gain much, even weights are the quickest. Only the end needs exact ones."""
        return min(_SOFTNESS_OVER_PROGRESS * self.progress, 1.0)

    @property
    def has_begun(self) -> bool:
        return self.spread is None

    def on_new_points(self) -> GaussNewtonState:
        return replace(self, multipliers=None, progress=1.0)
