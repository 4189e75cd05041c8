"""What one step's model leaves for the next step's."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from torch import Tensor

from ..metrics.base import Metric, Vector
from ..records import record
from .cuts import Cuts


@record("last_step", "shift epsilon weights gradient cuts mix")
@dataclass(frozen=True)
class LastStep:
    """The shift in x, the ε, y and g that made it, and the cuts with their fractions of y."""

    shift: Tensor
    epsilon: float
    weights: np.ndarray
    gradient: Tensor
    cuts: Cuts | None
    mix: np.ndarray | None

    def expected(self, gradient: Vector) -> Vector:
        """Return H⁻¹ times the shift. An ε above 1 found H too small, and an update keeps that."""
        return gradient * -min(self.epsilon, 1.0)


@record("ledger", "steps last spent value")
@dataclass(frozen=True)
class WorkCount:
    """The backward passes spent: in the last step, and since the objective was `value`."""

    steps: int = 0
    last: int = 0
    spent: int = 0
    value: float = math.inf


@record("past", "model metric last kinks damping", ledger="work")
@dataclass(frozen=True)
class ModelState:
    #: The name of the last model. None leaves the choice open.
    model: str | None = None
    metric: Metric | None = None
    last: LastStep | None = None
    work: WorkCount = WorkCount()
    #: Rises with each sign of a kink inside the pieces, and fades otherwise.
    kinks: float = 0.0
    #: That of a model with the exact Hessian.
    damping: float = 0.0

    @property
    def has_hidden_kinks(self) -> bool:
        """Two recent signs are enough."""
        return self.kinks > 1.5
