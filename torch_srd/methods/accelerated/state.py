"""One step's work in progress, what it leads to, and what it hands to the next."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
from torch import Tensor

from ...models.direction import Direction
from ...models.exact import ExactModel
from ...models.gauss_newton import GaussNewtonState
from ...models.moves import MoveState
from ...models.state import ModelState
from ...obstacles import Obstacle
from ...problem.point import Point
from ...records import record
from ..outcome import Outcome, Status
from .evidence import Doubt, Evidence
from .search import Search
from .verdict import verdict


@record("milestone", "value stationarity steps")
@dataclass(frozen=True)
class Milestone:
    """Where f or its least gradient last fell by much, and the steps since."""

    value: float = math.inf
    stationarity: float = math.inf
    steps: int = 0


@record("prices", "current least slopes entries")
@dataclass(frozen=True)
class PenaltyParameters:
    """The ρ for each constraint, and then for each face of the box."""

    current: np.ndarray
    least: np.ndarray
    #: The length of its gradient where the run began.
    slopes: np.ndarray
    #: The entries whose faces these are.
    entries: np.ndarray | None = None


@record(
    "accelerated",
    "epsilon least_stationarity milestone gauss_newton",
    reach="peak_sizes",
    past="model_state",
    smoothing="moves",
    prices="penalties",
)
@dataclass(frozen=True)
class State:
    #: The largest magnitude that each parameter has had, unless only Gauss-Newton has stepped.
    peak_sizes: Tensor | None = None
    #: Each is set while its method runs, or for Gauss-Newton, while it waits to.
    gauss_newton: GaussNewtonState | None = None
    penalties: PenaltyParameters | None = None
    moves: MoveState | None = None
    #: The rest is for exact steps.
    epsilon: float = 1.0
    model_state: ModelState = ModelState()
    least_stationarity: float = math.inf
    milestone: Milestone = Milestone()

    @property
    def is_fresh(self) -> bool:
        return self.peak_sizes is None

    @property
    def model(self) -> str:
        """The kind of the last step."""
        if self.gauss_newton is not None and self.gauss_newton.has_begun:
            return "gauss-newton"
        if self.moves is not None:
            return "layer-wise"
        return "newton" if self.model_state.model == "newton" else "quasi-newton"

    def elsewhere(self) -> State:
        """Keep what still holds after the user has moved the parameters."""
        return replace(
            self,
            moves=self.moves and replace(self.moves, shift=None, gradient=None),
            model_state=ModelState(self.model_state.model, self.model_state.metric),
            least_stationarity=math.inf,
            milestone=Milestone(),
        )


@dataclass
class Result(Outcome):
    """An outcome of the default method, with the evidence behind its status."""

    state: State
    evidence: Evidence
    obstacle: Obstacle | None = None

    @property
    def has_moved(self) -> bool:
        return self.status is Status.RUNNING

    @property
    def has_converged(self) -> bool:
        return self.status is Status.CONVERGED

    @property
    def has_stalled(self) -> bool:
        return self.status is Status.STALLED

    def doubted(self, doubt: Doubt) -> Result:
        self.evidence.doubts.add(doubt)
        return replace(self, status=verdict(self.evidence))


class Step:
    """The methods take it in turn. One that declines may still change `state`."""

    def __init__(self, point: Point, state: State, peak_sizes: Tensor, is_checked: bool) -> None:
        self.point, self.state = point, state
        self.evidence = Evidence(point, peak_sizes, point.settings.tol)
        #: Whether gradients from the layers are checked against autograd at this very point.
        self.is_checked = is_checked
        #: The search on f itself, once there is one. The probes go on with it.
        self.search: Search[ExactModel] | None = None
        #: Why the quickest method that has declined did so, if this step has found that out.
        self.obstacle: Obstacle | None = None

    def decline(self, obstacle: Obstacle) -> None:
        self.obstacle = self.obstacle or obstacle

    @property
    def may_be_judged(self) -> bool:
        point = self.point
        by_layers = point.evaluation.layers or (point.is_small and point.counts.by_layers)
        # The reader of residuals has a check of its own.
        return self.is_checked or not by_layers or self.evidence.residuals is not None

    def moved(self, end: Point, direction: Direction, step_size: float, state: State) -> Result:
        return Result(Status.RUNNING, end, direction, step_size, state, self.evidence)
