"""Chooses the weight decay, the groups' offsets and the checkpoint, in one run."""

from __future__ import annotations

import itertools
import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ..autodiff.shards import is_sharded
from ..checkpoint import FORMAT_VERSION, check_version
from ..checkpoint.packing import pack, unpack
from ..info import StepInfo
from ..optimizer import Control, SRDescent
from ..pieces.offsets import Offsets
from ..records import record
from .data import reusable_batches
from .evaluation import Report, collect
from .gaps import FEW_ROWS, GroupTally, estimated_gaps, estimated_losses
from .path import DecayPath, Reading
from .snapshots import Snapshot, check_fit, halfway, load, set_modes, snapshot

# The offsets go this far toward their new estimate, as the gaps answer to the offsets in turn.
_OFFSET_RATE = 0.5
# A group without an offset is fitted less, which shrinks its gap. That feeds back, so an
# offset follows only this fraction of what the group's own gap says.
_OWN_GAP = 0.3
_LEAST_CHANGE = 2.0
_CONSTRAINED = (
    "ValidationTuner chooses a checkpoint by the objective alone, so it might choose one that "
    "breaks the constraints. Use evaluate in a loop of your own."
)


@record("tuning", "weight_decay offsets")
@dataclass(frozen=True)
class Tuning:
    """What the optimizer trains under."""

    weight_decay: float
    offsets: Offsets | None = None

    def apply_to(self, opt: SRDescent, ratios: tuple[float, ...] = ()) -> None:
        """A parameter group without a ratio gets the whole decay."""
        for group, ratio in zip(opt.param_groups, itertools.chain(ratios, itertools.repeat(1))):
            group["weight_decay"] = self.weight_decay * ratio
        Control(opt).set_offsets(self.offsets)


@record("tuner_check", "step tuning training validation estimate")
@dataclass(frozen=True)
class Check:
    #: How many steps the optimizer had taken.
    step: int
    tuning: Tuning
    training: float
    validation: float
    #: The averaged model's objective on new data, with the noise of small groups shrunk away.
    estimate: float


@record("tuner", "tuning ratios path checks best tally values")
@dataclass(frozen=True)
class TunerState:
    tuning: Tuning
    #: Each parameter group's decay, over the largest.
    ratios: tuple[float, ...]
    path: DecayPath
    #: The first is from before any training.
    checks: tuple[Check, ...]
    best: int = 0
    #: What the steps since the last check have seen.
    tally: GroupTally | None = None
    values: tuple[float, ...] = ()


class ValidationTuner:
    """Chooses the weight decay, each group's offset and the checkpoint from validation data.

    Call `step()` like a scheduler's: after each epoch, or after each full-batch step or few. Stop
    once it is `done`, and call `restore()`.

    Args:
        opt: the optimizer. Any `weight_decay` that it has is the weakest that is tried, and its
            groups keep their ratios.
        model: what to keep a checkpoint of. It is validated in evaluation mode, once at the start.
        fn: takes a batch and returns the same pieces that training does.
        validation: one batch, as a tuple or dict; or a list or `DataLoader` of batches.
    """

    def __init__(
        self, opt: SRDescent, model: nn.Module, fn: Callable[[Any], Any], validation: Any
    ) -> None:
        if not isinstance(model, nn.Module):
            raise TypeError(f"model must be an nn.Module, got {type(model).__name__}.")
        self._opt, self._model, self._fn = Control(opt).opt, model, fn
        self._batches = reusable_batches("validation", validation)
        self._warned: set[int | str] = set()
        value = self._validate().value
        if not math.isfinite(value):
            raise ValueError(f"the validation objective is {value} before any training.")
        decays = [float(group["weight_decay"]) for group in self._opt.param_groups]
        given = max(decays)
        path = DecayPath.at(given, value, sum(self._squared_norms()))
        ratios = tuple(decay / given if given else 1.0 for decay in decays)
        tuning = Tuning(path.weight_decay)
        # The start may be outside the bounds, and must then not be chosen.
        bounded = any(group.get("bounds") is not None for group in self._opt.param_groups)
        first = Check(self._steps, tuning, math.nan, value, math.inf if bounded else value)
        self._state = TunerState(tuning, ratios, path, (first,))
        self._checkpoint = self._average = self._snapshot()
        self._apply(tuning)
        self._hook = self._control.after_each_step(self._observe)

    @property
    def done(self) -> bool:
        """Whether more weight decay has stopped helping."""
        return self._state.path.has_ended

    @property
    def weight_decay(self) -> float:
        """That of the best checkpoint so far."""
        return self._state.checks[self._state.best].tuning.weight_decay

    @property
    def history(self) -> list[dict[str, float]]:
        """For each check: `step`, `weight_decay`, and the `training` and `validation` objective."""
        return [
            {
                "step": check.step,
                "weight_decay": check.tuning.weight_decay,
                "training": check.training,
                "validation": check.validation,
            }
            for check in self._state.checks[1:]
        ]

    def step(self) -> None:
        """Validate, keep the model if it is the best so far, and retune the optimizer."""
        state = self._state
        if not state.values:
            raise RuntimeError("the optimizer has taken no step since the tuner's last one.")
        if self._opt.info.multipliers is not None:
            raise ValueError(_CONSTRAINED)
        report, average = self._validate(), self._snapshot()
        tally = state.tally if self._is_by_groups(report) else None
        norms = self._squared_norms()
        training, estimate = self._training_objective(tally, norms), self._estimate(report, tally)
        batches = len(state.values) if self._opt.info.minibatch else 0
        reading = Reading(estimate, training, sum(norms))
        path = state.path if self.done else state.path.after(reading, batches)
        # Until the first plateau the model improves too fast for an average to keep up.
        if path.strength > 1:
            live, average = average, halfway(self._average, average)
            try:
                load(self._model, average)
                estimate = self._estimate(self._validate(), tally)
            finally:
                load(self._model, live)
        if tally is not None:
            self._warn_of_few_rows(tally, report)
        tuning = state.tuning if path.has_ended else self._retuned(path, report, tally)
        checks = (*state.checks, Check(self._steps, state.tuning, training, report.value, estimate))
        best = state.best
        if estimate < checks[best].estimate:
            self._checkpoint, best = average, len(checks) - 1
        self._average = average
        self._state = TunerState(tuning, state.ratios, path, checks, best)
        self._apply(tuning)

    def restore(self) -> None:
        """Put the best checkpoint into the model, and its decay and offsets into the optimizer."""
        load(self._model, self._checkpoint)
        tuning = self._state.checks[self._state.best].tuning
        self._state = replace(self._state, tuning=tuning, tally=None, values=())
        self._apply(tuning)

    def state_dict(self) -> dict[str, Any]:
        """It holds the best checkpoint. Save the model's and the optimizer's state beside it."""
        models = {"checkpoint": dict(self._checkpoint), "average": dict(self._average)}
        return {"format_version": FORMAT_VERSION, "tuner": pack(self._state), **models}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        if not (isinstance(state_dict, dict) and "tuner" in state_dict):
            raise ValueError("this state_dict was not saved by a ValidationTuner.")
        check_version(state_dict)
        check_fit(self._model, state_dict["checkpoint"])
        models = dict(state_dict["checkpoint"]), dict(state_dict["average"])
        self._state = unpack(state_dict["tuner"], torch.device("cpu"))
        self._checkpoint, self._average = models
        self._apply(self._state.tuning)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_hook"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A copy of an optimizer has neither the hook nor the offsets."""
        vars(self).update(state)
        self._control.set_offsets(self._state.tuning.offsets)
        self._hook = self._control.after_each_step(self._observe)

    @property
    def _control(self) -> Control:
        return Control(self._opt)

    @property
    def _steps(self) -> int:
        return self._opt.info.step if self._opt.info else 0

    def _observe(self, info: StepInfo) -> None:
        state, seen = self._state, self._control.seen_groups
        tally = state.tally if info.minibatch else None
        if seen is not None:
            groups, means = seen
            offsets = state.tuning.offsets
            new = GroupTally.of(groups, means - (offsets.of(groups.names) if offsets else 0.0))
            tally = tally.plus(new) if tally else new
        values = (*state.values, info.value) if info.minibatch else (info.value,)
        self._state = replace(state, tally=tally, values=values)

    def _validate(self) -> Report:
        modes = [(module, module.training) for module in self._model.modules()]
        try:
            self._model.eval()
            collected = collect(self._fn, self._batches, self._opt.distributed)
        finally:
            set_modes(modes)
        if collected.has_constraints:
            raise ValueError(_CONSTRAINED)
        self._has_groups = collected.has_plain_groups
        try:
            return collected.report(self._opt.objective)
        except ValueError as error:
            raise ValueError(f"on the validation data, {error}") from None

    def _is_by_groups(self, report: Report) -> bool:
        """Whether training and validation both return group means, and share some groups."""
        tally = self._state.tally
        if tally is None or not (self._has_groups and math.isfinite(report.value)):
            return False
        return not set(tally.labels.tolist()).isdisjoint(report.means)

    def _training_objective(self, tally: GroupTally | None, norms: list[float]) -> float:
        if tally is not None:
            return float(self._opt.objective(torch.from_numpy(tally.means)))
        pairs = zip(self._opt.param_groups, norms)
        penalty = sum(group["weight_decay"] / 2 * norm for group, norm in pairs)
        return float(np.mean(self._state.values)) - penalty

    def _estimate(self, report: Report, tally: GroupTally | None) -> float:
        if not math.isfinite(report.value):
            return math.inf
        if tally is None:
            return report.value
        return float(self._opt.objective(torch.from_numpy(estimated_losses(tally, report))))

    def _retuned(self, path: DecayPath, report: Report, tally: GroupTally | None) -> Tuning:
        offsets = self._state.tuning.offsets
        if tally is not None and self._control.takes_offsets:
            old = offsets.of(tally.labels) if offsets else np.zeros(len(tally.labels))
            gaps = estimated_gaps(tally, report, _OWN_GAP)
            # Only their differences matter, and the objective should stay a loss.
            offsets = Offsets(tally.labels, old + _OFFSET_RATE * (gaps - gaps.min() - old))
        old_decay, decay = self._state.tuning.weight_decay, path.weight_decay
        # A new decay costs the optimizer its last curvature pair, so small changes wait.
        waits = path.strength == self._state.path.strength and decay > old_decay / _LEAST_CHANGE
        return Tuning(old_decay if waits else decay, offsets)

    def _apply(self, tuning: Tuning) -> None:
        tuning.apply_to(self._opt, self._state.ratios)

    def _snapshot(self) -> Snapshot:
        return snapshot(self._model, self._control.parameters)

    @torch.no_grad()
    def _squared_norms(self) -> list[float]:
        def of(tensor: Tensor) -> float:
            norm: Any = torch.linalg.vector_norm(tensor)
            return float(norm.full_tensor() if is_sharded(tensor) else norm) ** 2

        return [sum(of(p) for p in g["params"] if p.requires_grad) for g in self._opt.param_groups]

    def _warn_of_few_rows(self, tally: GroupTally, report: Report) -> None:
        counts = dict.fromkeys(tally.labels.tolist(), 0) | report.counts
        few = {g: n for g, n in counts.items() if n < FEW_ROWS and g not in self._warned}
        if few:
            self._warned.update(few)
            named = ", ".join(f"{label!r} has {count}" for label, count in few.items())
            warnings.warn(
                f"some groups have too few validation rows to be judged by them: {named}. Their "
                "loss on new data is estimated mostly from the other groups.",
                stacklevel=4,
            )


class ManagedTuner(ValidationTuner):
    """A tuner with what `fit` and the trainers' callbacks need beyond the public methods."""

    @property
    def has_new_steps(self) -> bool:
        """Whether the optimizer has stepped since the last check."""
        return bool(self._state.values)

    @property
    def best_path(self) -> list[Tuning]:
        """What each epoch trained under, as far as the best checkpoint."""
        return [check.tuning for check in self._state.checks[1 : self._state.best + 1]]

    def validate(self) -> Report:
        return self._validate()

    def finish(self) -> None:
        """Restore the best checkpoint, and stop watching the optimizer."""
        self.restore()
        self._hook.remove()
