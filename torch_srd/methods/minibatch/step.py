"""The default method's step on one batch of many.

All that can fail comes first: the closure, the gradient and the checks. The state is then changed
in place, with Ctrl-C held back.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import compress

import numpy as np
from torch import Tensor

from ...autodiff.evaluation import Evaluation
from ...closure.ranks import Ranks
from ...closure.runner import BatchRunner
from ...foreach import copies, foreach
from ...interrupts import Interrupts
from ...objectives.terms.composite import Composite
from ...pieces.layout import Layout
from ...problem.point import roundoff_of
from ...problem.start import check_pieces
from ..regime import Handover, Regime
from .adam import Adam
from .averaging import Average, Iterates, lean_of
from .checksums import checksums
from .gradient import Differentiator, Gradient, LastBatch
from .multipliers import with_multipliers
from .state import MinibatchState, trial_copies
from .update import update
from .variables import Variable, publish
from .weights import BatchWeights, batch_weights

_BLOW_UP = 3  # A loss this many times the highest recent one may be a blow-up, or a hard batch.
_SIZING_STEPS = 8  # The parameters' size changes slowly, and reading it costs a pass over them.
_MOST_TRIALS = 3  # A step that must descend is halved until it does.


@dataclass(frozen=True)
class BatchSettings:
    #: Gives the objective for a batch's pieces.
    bind: Callable[[Layout], Composite]
    momentum: float
    #: Whether the batches may turn out to be one and the same.
    watches: bool
    adam: Adam


@dataclass(frozen=True)
class BatchOutcome:
    #: The batch where its gradient was taken, and f there.
    evaluation: Evaluation
    start_value: float
    #: The same to report. They differ only if the step had to descend.
    reached: Evaluation
    value: float
    batch: BatchWeights
    gap: float
    stationarity: float
    step_size: float
    state: MinibatchState


class MinibatchStep:
    def __init__(
        self,
        runner: BatchRunner,
        variables: list[Variable],
        settings: BatchSettings,
        state: MinibatchState,
        ranks: Ranks | None,
        interrupts: Interrupts,
    ) -> None:
        self._runner, self._settings, self._state = runner, settings, state
        self._ranks, self._interrupts = ranks, interrupts
        moves = [variable.lr > 0 and variable.parameter.numel() > 0 for variable in variables]
        moving = list(compress(variables, moves))
        #: Whether each tensor's average goes on. It does not if the tensor is new or was edited.
        self._continued = state.unedited(moving)
        self._moving = state.with_masters(moving, self._continued)
        precise = iter(self._moving)
        variables = [next(precise) if moved else v for v, moved in zip(variables, moves)]
        self._lr = max(variable.lr for variable in variables)
        self._differentiator = Differentiator(
            variables, moves if any(moves) else [True] * len(moves)
        )
        # Frozen ones must still be inside their bounds, and the same on all ranks.
        first = ranks is not None and not state.weights.steps
        still = [v for v, moving in zip(variables, moves) if not moving and (v.bounds or first)]
        self._iterates = Iterates([*self._moving, *still], interrupts)
        self._tensors = state.tensors_for(self._moving, runner.parameters.size)
        self._blew_up = False

    def run(self, must_descend: bool) -> BatchOutcome:
        """Raises `Handover` if the batches have turned out to be one fixed problem."""
        self._runner.checks_freshness = not self._state.weights.steps
        with self._iterates:
            evaluation, must_descend = self._begin(must_descend)
            objective = self._settings.bind(evaluation.layout)
            evaluation = self._unless_blown_up(evaluation, objective)
            check_pieces(evaluation, objective, evaluation.values)
            # After the gradient's reduction, the other ranks would no longer hear of a Ctrl-C.
            self._interrupts.held = self._ranks is not None
            batch, state = self._weigh(evaluation, objective, must_descend)
            gradient = self._differentiator.gradient(
                evaluation,
                batch.weights,
                state.last,
                sizes_all=state.weights.steps % _SIZING_STEPS == 0
                or not all(t.scale.entry for t in self._tensors),
            )
            plain = objective.value(evaluation.values)
            gap = _gap(objective, plain, evaluation, batch)
            stationarity, value = math.sqrt(sum(gradient.squared_norms)), plain + gradient.decay
            reached, end, length = evaluation, value, 1.0
            if not self._moving:
                self._state = self._settle(self._state, [], None)
            elif must_descend:
                reached, end, length = self._descend(state, evaluation, objective, gradient, batch)
            else:
                self._average(self._watch(state, evaluation), gradient, batch)
        state = self._state
        length *= self._lr * (state.step_size.epsilon if state.step_size else 0.0)
        return BatchOutcome(
            evaluation, value, reached, end, batch, gap, stationarity, length, state
        )

    def _begin(self, must_descend: bool) -> tuple[Evaluation, bool]:
        """Evaluate where the gradient is to be taken, and say whether the step must descend."""
        if self._ranks is not None:
            self._continued = self._ranks.all_of(self._continued)
        state, repeats, evaluation = self._state, self._state.repeats, None
        if repeats.known is not None and self._settings.watches and self._moving:
            # After a step that had to descend, y is x̄ as it was before any edit of the user's.
            self._iterates.visit(
                [None if t.average.count else t.average.iterate for t in self._tensors]
            )
            evaluation = self._runner()
            same = repeats.confirmed_by(
                evaluation, roundoff_of(self._runner.parameters, evaluation)
            )
            regime, streak = repeats.streak.advance(same, on_batches=not state.opening)
            if regime is Regime.FULL:
                raise Handover(streak)
            self._state = replace(state, repeats=replace(repeats, streak=streak), opening=False)
            must_descend = same or repeats.streak.repeats > 0
            if not all(self._continued) or any(t.average.count for t in self._tensors):
                evaluation.release()
                evaluation = None
        edited = [not continued for continued in self._continued]
        if must_descend:
            self._continued = [False] * len(self._moving)
        self._go_to_iterates()
        if self._ranks is not None:
            self._iterates.take_from_first(self._ranks, edited)
        return evaluation or self._runner(), must_descend

    def _go_to_iterates(self) -> None:
        pairs = zip(self._tensors, self._continued)
        self._iterates.visit(
            [tensor.average.iterate if goes_on else None for tensor, goes_on in pairs]
        )

    def _unless_blown_up(self, evaluation: Evaluation, objective: Composite) -> Evaluation:
        """If the average before the last step is far better on this batch, go on from there."""
        value, state = objective.value_or_infinity(evaluation.values), self._state
        if value <= _BLOW_UP * state.highest or state.step_size is None or not self._all_continue:
            return evaluation
        evaluation.release()
        self._iterates.visit_previous([tensor.average for tensor in self._tensors])
        earlier = self._runner()
        before = objective.value_or_infinity(earlier.values)
        if value > before + (_BLOW_UP - 1) * max(state.step_size.level, abs(before)):
            self._state = replace(state, step_size=state.step_size.after_blow_up(), last=None)
            self._continued, self._blew_up = [False] * len(self._moving), True
            return earlier
        earlier.release()
        self._go_to_iterates()
        return self._runner()

    @property
    def _all_continue(self) -> bool:
        return bool(self._continued) and all(self._continued)

    def _weigh(
        self, evaluation: Evaluation, objective: Composite, must_descend: bool
    ) -> tuple[BatchWeights, MinibatchState]:
        state = self._state
        pace = self._lr / (max(state.peak_lr, self._lr) or 1.0)
        batch = batch_weights(evaluation, objective, state.weights, pace, smooth=not must_descend)
        if evaluation.piece_count == len(evaluation.values):
            return batch, state
        batch, multipliers = with_multipliers(
            batch, evaluation, state.multipliers, self._differentiator
        )
        return batch, replace(state, multipliers=multipliers)

    def _watch(self, state: MinibatchState, evaluation: Evaluation) -> MinibatchState:
        """Make the further calls that tell what kind of closure this is, if any is due."""
        if self._runner.checks_freshness:
            self._runner().release()
        if not self._settings.watches:
            return state
        repeats, look = state.repeats.observe(evaluation)
        if look and self._all_continue:
            self._iterates.visit()
            repeats = replace(repeats, known=self._as_next_seen(self._runner()))
            self._go_to_iterates()
        return replace(state, repeats=repeats)

    def _as_next_seen(self, evaluation: Evaluation) -> np.ndarray:
        evaluation.release()
        return (self._runner.preview(None, evaluation) or evaluation).values

    def _average(self, state: MinibatchState, gradient: Gradient, batch: BatchWeights) -> None:
        self._pass_the_point_of_no_return()
        self._iterates.restart([not continued for continued in self._continued])
        if self._blew_up:
            foreach("zero_", [tensor.momentum.total for tensor in self._tensors])
        # The next step can compare its pieces only if x̄ stays where they were found.
        stays, lean = state.repeats.known is not None, lean_of(self._moving)
        averages = [
            t.average.advanced(on, stays, lean) for t, on in zip(self._tensors, self._continued)
        ]
        state, products = self._update(state, averages[0], gradient, batch)
        self._state = self._settle(state, averages, products)

    def _descend(
        self,
        state: MinibatchState,
        start: Evaluation,
        objective: Composite,
        gradient: Gradient,
        batch: BatchWeights,
    ) -> tuple[Evaluation, float, float]:
        """Step on a copy of the state. Return the pieces reached, f, and the fraction taken."""
        count, entries = start.piece_count, [variable.entries for variable in self._moving]
        penalty = lambda pieces: float(batch.weights[count:] @ pieces.values[count:])
        value = objective.value(start.values) + gradient.decay
        averages = [Average() for _ in entries]
        origin = self._iterates.held if self._ranks is None else copies(entries)
        self._tensors = trial_copies(self._tensors)
        state, products = self._update(state, averages[0], gradient, batch)
        gradient.tensors.clear()
        reached, end, fraction = start, value, 0.0
        for halvings in range(_MOST_TRIALS):
            publish(self._moving)
            (trial := self._runner()).release()
            found = objective.value_or_infinity(trial.values) + self._differentiator.decay()
            if found < math.inf and found + penalty(trial) <= value + penalty(start):
                reached, end, fraction = trial, found, 0.5**halvings
                break
            foreach(
                "lerp_",
                entries,
                origin[: len(entries)],
                0.5 if halvings < _MOST_TRIALS - 1 else 1.0,
            )
        publish(self._moving)
        repeats = replace(state.repeats.observe(start)[0], known=self._as_next_seen(reached))
        self._pass_the_point_of_no_return()
        self._state = self._settle(replace(state, repeats=repeats), averages, products)
        return reached, end, fraction

    def _update(
        self, state: MinibatchState, average: Average, gradient: Gradient, batch: BatchWeights
    ) -> tuple[MinibatchState, Tensor]:
        adam, beta = self._settings.adam, self._settings.momentum
        return update(state, self._moving, self._tensors, average, gradient, batch, adam, beta)

    def _pass_the_point_of_no_return(self) -> None:
        if self._ranks is not None:
            # The last chance to hear of a failure elsewhere.
            self._ranks.confirm()
        self._interrupts.held = True

    def _settle(
        self, state: MinibatchState, averages: list[Average], products: Tensor | None
    ) -> MinibatchState:
        """Leave the average in the parameters."""
        iterates = self._iterates.settle(averages)
        if products is None:
            return state
        for tensor in state.tensors:
            tensor.average.iterate = None
        for tensor, variable, average, y in zip(self._tensors, self._moving, averages, iterates):
            average.iterate, tensor.average = y, average
            average.master = None if variable.entries is variable.stored else variable.entries
        indices = tuple(variable.place for variable in self._moving)
        return replace(state, last=LastBatch(indices, products, checksums(self._moving)))


def _gap(objective: Composite, value: float, evaluation: Evaluation, batch: BatchWeights) -> float:
    weights = batch.reported.copy()
    weights[evaluation.piece_count :] = 0
    penalty = objective.penalty(weights)
    return 0.0 if penalty is None else abs(value - float(weights @ evaluation.values) + penalty)
