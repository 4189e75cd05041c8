"""What a method answers."""

from __future__ import annotations

import enum
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..models.direction import Direction
from ..problem.point import Point
from ..records import record


class Status(enum.Enum):
    """How the last step ended."""

    #: It is worth stepping again.
    RUNNING = "running"
    #: The tolerance and any constraints were met, and no step was taken.
    CONVERGED = "converged"
    #: No descent was found, yet the tolerance was not met.
    STALLED = "stalled"
    #: The constraints are not met, and no nearby point meets them better.
    INFEASIBLE = "infeasible"


@record("tensor", "index lr weight_decay")
@dataclass(frozen=True)
class TensorOptions:
    """One trainable tensor: its place among all parameters, and its `lr` over the largest."""

    index: int
    lr: float
    weight_decay: float


@record("group_report", "labels losses weights")
@dataclass(frozen=True)
class GroupReport:
    labels: np.ndarray
    losses: np.ndarray
    weights: np.ndarray

    def by_label(self, numbers: np.ndarray) -> dict[int | str, float]:
        return dict(zip(self.labels.tolist(), numbers.tolist()))


@dataclass
class Outcome:
    """`direction` describes the point where the step began; `point` is where it ended."""

    status: Status
    point: Point
    direction: Direction
    step_size: float
    state: Any
    message: str = field(default="", kw_only=True)
