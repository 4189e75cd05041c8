"""The `torch.optim` face of the methods: groups, state and hooks."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from .arguments import check_choice, check_number
from .info import StepInfo, report
from .methods.driver import METHODS, Progress, take_step
from .methods.outcome import Settings, Status
from .methods.printed import Constants
from .objectives.base import Objective
from .objectives.extremes import Max
from .objectives.sum import check_objective
from .oracles.function import Bindings, Function
from .pieces.closure import Pieces
from .pieces.graph import GraphTraits
from .pieces.parameters import FlatParameters, check_parameter
from .qp import check_solver


class SRDescent(torch.optim.Optimizer):
    """Minimises h(c), where the closure returns the pieces c and `objective` is h."""

    def __init__(
        self,
        params: ParamsT,
        objective: Objective | None = None,
        *,
        method: str = "accelerated",
        lr: float = 1.0,
        tol: float | None = None,
        solver: str = "auto",
        weight_decay: float = 0.0,
        gram: str = "auto",
        initial_epsilon: float = 5.0,
        epsilon_decay: float = 0.9,
        initial_target: float = 1e-2,
        target_decay: float = 0.5,
        armijo: float = 1e-4,
        epsilon_tol: float | None = None,
        sequence: Callable[[int], float] | None = None,
    ) -> None:
        self.objective = Max() if objective is None else check_objective(objective)
        self.method = check_choice("method", method, METHODS)
        self.tol = None if tol is None else check_number("tol", tol, at_least=0)
        check_solver(solver)
        self.solver = solver
        self.gram = check_choice("gram", gram, ("auto", "jacobian", "atoms"))
        self._constants = Constants(
            initial_epsilon, epsilon_decay, initial_target, target_decay, armijo, epsilon_tol, sequence
        )
        self._info: StepInfo | None = None
        self._progress: Progress | None = None
        self._traits: dict[object, GraphTraits] = {}
        self._bindings: Bindings = {}
        super().__init__(params, {"lr": lr, "weight_decay": weight_decay})

    @property
    def info(self) -> StepInfo | None:
        return self._info

    @property
    def done(self) -> bool:
        return self._info is not None and self._info.status is not Status.RUNNING

    def step(self, closure: Callable[[], Any] | None = None) -> Tensor:
        ts = [p for g in self.param_groups for p in g["params"]]
        parameters = FlatParameters(ts)
        wd = self.param_groups[0]["weight_decay"]
        decay = parameters.spread([wd] * len(ts)) if wd else None
        with torch.no_grad(), Pieces(closure, parameters, self._traits) as pieces:
            function = Function(pieces, self.objective, self._bindings, decay, None, self.solver)
            start = function.start()
            settings = Settings(self.tol, self.gram, self.param_groups[0]["lr"], None)
            outcome = take_step(self.method, start, settings, self._constants, self._progress)
            info = report(start, outcome, 1 + (self._info.step if self._info else 0))
            pieces.result = outcome.point.x
        self._progress, self._info = outcome.state, info
        return torch.tensor(start.value)
