"""Takes one step of either kind, and keeps what the steps hand on."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import torch

from .autodiff.evaluation import Evaluation
from .closure.calls import ClosureCache
from .closure.ranks import Ranks
from .closure.runner import BatchRunner, ClosureRunner
from .info import StepInfo, batch_report, empty_report, report, without_level
from .interrupts import Interrupts
from .methods.driver import Circumstances, RunState, take_step
from .methods.minibatch.adam import Adam
from .methods.minibatch.repeats import Repeats
from .methods.minibatch.state import MinibatchState
from .methods.minibatch.step import BatchSettings, MinibatchStep
from .methods.minibatch.weights import forecast_weights
from .methods.outcome import Status
from .methods.paper.inner_loop import Constants
from .methods.regime import Handover, Streak
from .objectives.base import Objective
from .objectives.terms.composite import Binder, Composite
from .param_groups import FlatGroups
from .pieces.identity import Labels
from .pieces.layout import NoPieces
from .pieces.offsets import Offsets, Seen
from .problem.point import Function, Point, Settings
from .problem.start import check_start

# After this many batches in a row without any pieces, the closure is at fault.
_MOST_EMPTY_BATCHES = 1000
_SHARDS_NEED_MINIBATCHES = (
    "full-batch steps need the whole model on every rank, but the parameters are sharded (FSDP). "
    'Use the default method with batches="mini", or DistributedDataParallel.'
)
#: Asked after each full-batch step whether to take another within the same set-up.
Proceed = Callable[[StepInfo], bool] | None


@dataclass(frozen=True)
class Options:
    objective: Objective
    method: str
    tol: float | None
    solver: str
    gram: str
    batches: str
    constants: Constants
    #: Whether a scheduler drives `lr`.
    scheduled: bool
    offsets: Offsets | None


class Stepper:
    def __init__(
        self, state: RunState | MinibatchState | None = None, info: StepInfo | None = None
    ) -> None:
        self.state, self.info = state, info
        self.groups, self._cache, self._binder = FlatGroups(), ClosureCache(), Binder()
        self._adam, self._empty_batches = Adam(), 0
        #: Gives the last step's last evaluation. It holds no graph.
        self._seen: Callable[[], Seen] | None = None
        #: The sum of its pieces' weights.
        self._total_weight = 1.0

    def step(
        self, closure: Callable[[], Any], options: Options, ranks: Ranks | None, proceed: Proceed
    ) -> tuple[float, torch.dtype]:
        """Return the objective before the step, and the pieces' dtype. Refresh `groups` first."""
        self._cache.counts.reset()
        self._seen = None
        try:
            result = self._either_kind(closure, options, ranks, proceed)
        except NoPieces as error:
            self._empty_batches += 1
            if (
                not self._may_be_minibatch(options, error)
                or self._empty_batches >= _MOST_EMPTY_BATCHES
            ):
                raise
            self.info = empty_report(self.info, self._cache.counts, self._device)
            return 0.0, self.groups.parameters.tensors[0].dtype
        self._empty_batches = 0
        if options.offsets is None or not (level := options.offsets.level):
            return result
        # The level serves the method alone, so the reports keep the losses' own zero.
        assert self.info is not None
        added = level * self._total_weight
        self.info = without_level(self.info, level, added)
        return result[0] - added, result[1]

    @property
    def takes_offsets(self) -> bool:
        """New ones would make a repeated batch look new, while that is being found out."""
        state = self.state
        return not (isinstance(state, MinibatchState) and state.repeats.known is not None)

    @property
    def seen(self) -> Seen | None:
        return self._seen() if self._seen else None

    def forecast(self, objective: Objective, pieces: Evaluation) -> np.ndarray | None:
        """Return the weights that the next minibatch step would give. It changes nothing."""
        state = self.state if isinstance(self.state, MinibatchState) else MinibatchState()
        try:
            bound = self._binder.bind(objective, pieces.layout, decay=False)
            bound.check(pieces.values)
        except ValueError:
            # The objective may take only a whole batch. If not even that, the step will say so.
            return None
        return forecast_weights(pieces, bound, state.weights)

    def _note(self, last: Evaluation, objective: Composite, weights: np.ndarray) -> None:
        self._total_weight = float(weights[: last.piece_count].sum())
        plain = Evaluation(last.plain_values, last.layout, last.dtype, last.identity)
        self._seen = partial(_seen, plain, last.piece_names, objective)

    @property
    def _device(self) -> torch.device:
        return self.groups.parameters.tensors[0].device

    def _may_be_minibatch(self, options: Options, error: NoPieces) -> bool:
        if options.method != "accelerated" or options.batches not in ("auto", "mini"):
            return False
        if options.batches == "mini" or isinstance(self.state, MinibatchState):
            return True
        return not (error.partly or (self.state is not None and self.state.streak.repeats))

    def _either_kind(
        self, closure: Callable[[], Any], options: Options, ranks: Ranks | None, proceed: Proceed
    ) -> tuple[float, torch.dtype]:
        parameters, state = self.groups.parameters, self.state
        on_batches = options.method == "accelerated" and options.batches in ("auto", "mini")
        if parameters.are_sharded and not on_batches:
            raise ValueError(_SHARDS_NEED_MINIBATCHES)
        watches = options.batches == "auto" and not (
            parameters.are_sharded or parameters.are_coarse
        )
        minibatch = partial(self._minibatch, closure, options, ranks, watches)
        full_batch = partial(self._full_batch, closure, options, ranks, proceed)
        try:
            if on_batches and isinstance(state, MinibatchState):
                return minibatch(state, must_descend=False)
            if on_batches and not watches:
                return minibatch(MinibatchState(), must_descend=False)
            if on_batches and state is None and parameters.look_like_a_network and self.groups.rate:
                # This may be the first of many batches, and a full step would overfit it.
                return minibatch(MinibatchState(opening=True), must_descend=True)
            return full_batch(Streak())
        except Handover as handover:
            streak = handover.streak
        if isinstance(state, MinibatchState):
            return full_batch(streak)
        return minibatch(MinibatchState(repeats=Repeats(streak)), must_descend=True)

    def _minibatch(
        self,
        closure: Callable[[], Any],
        options: Options,
        ranks: Ranks | None,
        watches: bool,
        state: MinibatchState,
        must_descend: bool,
    ) -> tuple[float, torch.dtype]:
        groups, cache = self.groups, self._cache
        bind = partial(self._binder.bind, options.objective, decay=False)
        settings = BatchSettings(bind, groups.momentum, watches, self._adam)
        runner, variables = (
            BatchRunner(closure, groups.parameters, cache, ranks, options.offsets),
            groups.variables(),
        )
        with Interrupts() as interrupts, runner:
            outcome = MinibatchStep(runner, variables, settings, state, ranks, interrupts).run(
                must_descend
            )
            step = self.info.step + 1 if self.info else 1
            self.state, self.info = (
                outcome.state,
                batch_report(outcome, cache.counts, self._device, step),
            )
        self._note(outcome.reached, bind(outcome.reached.layout), outcome.batch.reported)
        return outcome.start_value, outcome.evaluation.dtype

    def _full_batch(
        self,
        closure: Callable[[], Any],
        options: Options,
        ranks: Ranks | None,
        proceed: Proceed,
        streak: Streak,
    ) -> tuple[float, torch.dtype]:
        groups, info = self.groups, self.info
        groups.check_full_batch()
        last = self.state if isinstance(self.state, RunState) else None
        settings = Settings(
            options.tol, options.gram, options.solver, groups.rate, groups.lr_scales
        )
        offsets = options.offsets.checksum if options.offsets else 0
        may_warm_up = info is None or options.scheduled
        now = Circumstances(groups.table, offsets, options.batches == "auto", may_warm_up)
        fixed = options.batches == "fixed"
        runner = ClosureRunner(
            closure, groups.parameters, self._cache, ranks, fixed, groups.box, options.offsets
        )
        with runner:
            evaluation = runner.begin(last.x if last else None)
            bound = self._binder.bind(
                options.objective, evaluation.layout, groups.decay is not None
            )
            decays = tuple(row.weight_decay for row in groups.table)
            function = Function(runner, bound, groups.decay, decays, groups.movable, settings)
            start = Point(function, runner.start, evaluation)
            while True:
                check_start(start)
                outcome = take_step(options.method, start, now, options.constants, last, streak)
                info, last = report(start, outcome, info.step + 1 if info else 1), outcome.state
                going_on = outcome.status is Status.RUNNING
                runner.settle(outcome.point.x, outcome.point.evaluation if going_on else None)
                if not (proceed and runner.carry_on(partial(proceed, info))):
                    break
                start = outcome.point
                if now.may_warm_up and not options.scheduled:
                    now = replace(now, may_warm_up=False)
        self.state, self.info, self._adam = last, info, Adam()
        self._note(outcome.point.evaluation, bound, outcome.direction.weights)
        return start.value, start.evaluation.dtype


def _seen(plain: Evaluation, names: np.ndarray | None, objective: Composite) -> Seen:
    groups, means = plain.identity.pieces, plain.values[: plain.piece_count]
    if groups is None and names is not None:
        # Each chunk and rank has its own piece for a task.
        means = np.bincount(names, means) / np.bincount(names)
        groups = Labels(np.arange(len(means)))
    if groups is not None and groups.sizes is None:
        groups = replace(groups, sizes=np.ones(len(means)))
    constraints = plain.constraint_values[~plain.inside_limits]
    value = objective.own_value(plain.values)
    return Seen(groups, means, value, plain.constraint_names, constraints)
