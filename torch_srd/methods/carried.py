"""What one accelerated step hands to the next."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from torch import Tensor

from ..oracles.cuts import Cuts
from .metric import Metric


@dataclass(frozen=True)
class LastStep:
    """The shift in x, the ε, y and g that made it, and the cuts with their shares of y."""

    shift: Tensor
    epsilon: float
    weights: np.ndarray
    gradient: Tensor
    cuts: Cuts | None
    mix: np.ndarray | None


@dataclass(frozen=True)
class Ledger:
    """The work spent on atoms: in the last step, and since the objective was `value`."""

    steps: int = 0
    last: int = 0
    spent: int = 0
    value: float = math.inf


@dataclass(frozen=True)
class Carried:
    #: The largest magnitude that each parameter has had.
    reach: Tensor
    #: See `Modeller`. None lets it choose.
    mode: str | None = None
    epsilon: float = 1.0
    metric: Metric | None = None
    last: LastStep | None = None
    ledger: Ledger = Ledger()
    least_stationarity: float = math.inf
    #: Rises with each sign of a kink inside the pieces, and fades otherwise.
    kinks: float = 0.0

    def elsewhere(self) -> Carried:
        """Keep what still holds after the user has moved the parameters."""
        return Carried(self.reach, self.mode, self.epsilon, self.metric)
