"""What a method is asked, and what it answers."""

from __future__ import annotations

import enum
from dataclasses import dataclass
from typing import Any

import numpy as np
from torch import Tensor

from ..problem.point import Point
from ..records import record
from ..subproblems.direction import Direction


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


@dataclass(frozen=True)
class Settings:
    tol: float | None
    gram: str
    batches: str
    #: The largest learning rate, and each entry's fraction of it unless all are equal.
    rate: float
    lr_scales: Tensor | None
    table: tuple[TensorOptions, ...]
    #: Whether a `rate` of 0, before anything has moved, may be the start of a warm-up.
    may_warm_up: bool
    #: A checksum of the groups' offsets, which change the pieces without being new data.
    offsets: int = 0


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
