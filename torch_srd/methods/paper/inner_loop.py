"""What the paper's Algorithms 1 and 2 share: their constants, inner loop and ending."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from ...arguments import check_number
from ...metrics.diagonal import Diagonal
from ...models.direction import Direction
from ...oracles.protocol import Oracle, consult
from ...oracles.regularized import regularized
from ...problem.point import Point
from ...records import record
from ..accelerated.evidence import Evidence, updated_peak_sizes
from ..accelerated.state import State
from ..accelerated.step import accelerated_step
from ..accelerated.verdict import is_stationary
from ..messages import final_message
from ..outcome import Outcome, Status

# The resolution is a cautious estimate, and a given tolerance is worth going this far past it.
_PAST_RESOLUTION = 1e-3
_MOST_HALVINGS = 200  # So many take any step below rounding.
_SECOND_OPINION_STEPS = 30  # Enough for BFGS to find a narrow valley.


@dataclass(frozen=True)
class Constants:
    """The inputs of both algorithms. `sequence` is t ↦ aₜ, and None stands for 1/t."""

    initial_epsilon: float
    epsilon_decay: float
    initial_target: float
    target_decay: float
    armijo: float
    epsilon_tol: float | None
    sequence: Callable[[int], float] | None
    #: None stands for subgradient regularization.
    oracle: Oracle | None

    def __post_init__(self) -> None:
        for name in ("initial_epsilon", "initial_target"):
            check_number(name, getattr(self, name), above=0)
        for name in ("epsilon_decay", "target_decay", "armijo"):
            check_number(name, getattr(self, name), above=0, below=1)
        if self.epsilon_tol is not None:
            check_number("epsilon_tol", self.epsilon_tol, at_least=0)
        if self.sequence is not None and not callable(self.sequence):
            raise TypeError(f"sequence must be a function of t, got {self.sequence!r}.")


@record("printed", "epsilon target ratio_tests weights", reach="peak_sizes")
@dataclass(frozen=True)
class Schedule:
    """ε(k,0), ν(k) and t, with the last weights as a warm start."""

    epsilon: float
    target: float
    ratio_tests: int = 0
    peak_sizes: Tensor | None = None
    weights: np.ndarray | None = None


@dataclass(frozen=True)
class Descent:
    """A direction g(k,i), and the first step size ε(k,0)·2⁻ʲ that passed Armijo's test on it."""

    direction: Direction
    step_size: float
    point: Point


class InnerLoop:
    """The loops over i and j at one point."""

    def __init__(self, point: Point, constants: Constants, schedule: Schedule | None) -> None:
        schedule = schedule or Schedule(constants.initial_epsilon, constants.initial_target)
        self.point, self._constants, settings = point, constants, point.settings
        peak_sizes = updated_peak_sizes(schedule.peak_sizes, point)
        self.schedule = replace(schedule, peak_sizes=peak_sizes)
        self._evidence = Evidence(point, peak_sizes, settings.tol)
        if constants.oracle is None:
            metric = Diagonal(settings.rate, settings.lr_scales)
            self.oracle = regularized(point, metric, schedule.weights)
        else:
            self.oracle = consult(constants.oracle, point)

    def run(self) -> Descent | Outcome:
        first = self.schedule.epsilon
        for i in range(_MOST_HALVINGS):
            direction = self.oracle(first * 2.0**-i)
            if self.is_stationary(direction):
                return self.stay(Status.CONVERGED, direction)
            longest_gain = direction.gap + first * direction.squared_metric_norm
            if self._evidence.tol is None and longest_gain <= self._evidence.resolution:
                break
            if direction.squared_metric_norm > 0:
                for j in range(i + 1):
                    step_size = first * 2.0**-j
                    trial = self.trial(direction, step_size)
                    wanted = self._constants.armijo * step_size * direction.squared_metric_norm
                    # The strict test only matters once `wanted` is lost in rounding.
                    if self.point.value > trial.value <= self.point.value - wanted:
                        return Descent(direction, step_size, trial)
            margin = 1 if self._evidence.tol is None else _PAST_RESOLUTION
            if not direction.predicted > margin * self._evidence.resolution:
                break
        return self._give_up(direction)

    def trial(self, direction: Direction, step_size: float) -> Point:
        return self.point.at(torch.sub(self.point.x, step_size * direction.preconditioned))

    def is_stationary(self, direction: Direction) -> bool:
        return self._evidence.note(direction) and direction.epsilon <= self._epsilon_tol

    def stay(self, status: Status, direction: Direction) -> Outcome:
        message = final_message(status, self._evidence)
        return Outcome(status, self.point, direction, 0.0, self.schedule, message=message)

    def move(self, descent: Descent, schedule: Schedule) -> Outcome:
        schedule = replace(schedule, weights=descent.direction.weights)
        return Outcome(
            Status.RUNNING, descent.point, descent.direction, descent.step_size, schedule
        )

    @property
    def _epsilon_tol(self) -> float:
        given = self._constants.epsilon_tol
        return given if given is not None else self._evidence.tol or math.inf

    def _give_up(self, last: Direction) -> Outcome:
        """The paper's loop would go on for ever here, where rounding hides any descent."""
        if self._evidence.tol is not None:
            direction = self.oracle(min(last.epsilon, self._epsilon_tol) or last.epsilon)
            if self.is_stationary(direction):
                return self.stay(Status.CONVERGED, direction)
        best = self._evidence.best()
        converged = is_stationary(self._evidence) and self._nothing_lower()
        return self.stay(Status.CONVERGED if converged else Status.STALLED, best)

    def _nothing_lower(self) -> bool:
        """Plain steps also fail in a narrow valley. Looking ahead with a metric shows that."""
        point, state = self.point, State()
        for _ in range(_SECOND_OPINION_STEPS):
            outcome = accelerated_step(point, state)
            point, state = outcome.point, outcome.state
            if self.point.value - point.value > self._evidence.slack:
                return False
            if outcome.status is not Status.RUNNING:
                break
        return True
