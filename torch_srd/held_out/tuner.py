"""Chooses the weight decay, the groups' offsets and the checkpoint, in one run."""

from __future__ import annotations

import math
import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ..autodiff.shards import is_sharded
from ..checkpoint import FORMAT_VERSION, check_version
from ..checkpoint.packing import pack, unpack
from ..info import StepInfo
from ..optimizer import Control, SRDescent
from ..param_groups import check_group
from ..pieces.identity import Labels
from ..pieces.offsets import Offsets
from .batch_norm import measure_statistics
from .data import reusable_batches
from .evaluation import Measurement, Report
from .gaps import GroupTally, estimated_gaps
from .group_table import FEW_ROWS
from .judge import Function, Judge, check_same_form, noise_of
from .path import FEWEST_BATCHES, DecayPath, Progress, Reading
from .racing import Score
from .snapshots import Snapshot, check_fit, halfway, load, loaded, snapshot
from .steering import followed_groups, followed_limits
from .tuning import Check, Steering, TunerState, Tuning

# The offsets go this far toward their new estimate, as the gaps answer to the offsets in turn.
_OFFSET_RATE = 0.5
# A group without an offset is fitted less, which shrinks its gap. That feeds back, so an
# offset follows only this fraction of what the group's own gap says.
_OWN_GAP = 0.3
_LEAST_CHANGE = 2.0
# A floor this many times the objective's range above 0 is a constant in the losses.
_FAR_FROM_ZERO = 10
# The metric steers for so many checks, and while a limit is broken, for up to so many.
_STEERED_CHECKS = 8
_MOST_STEERED_CHECKS = 20
# Its decay is at least the path's last over this. Under a weak one each further step overfits.
_BELOW_THE_END = 16


class ValidationTuner:
    """Chooses the weight decay, each group's offset and the checkpoint from validation data.

    Call `step()` like a scheduler's: after each epoch, or after each full-batch step or few. Stop
    once it is `done`, and call `restore()`.

    Args:
        opt: the optimizer. Any `weight_decay` that it has is the weakest that is tried, and its
            groups keep their ratios.
        model: what to keep a checkpoint of. It is validated in evaluation mode, once at the start.
        fn: takes a batch and returns the same pieces that training does, or `Constrained`.
        validation: one batch, as a tuple or dict; or a list or `DataLoader` of batches.
        metric: takes a batch and returns what the model is judged by, in the form of `fn`, lower
            being better. It needs no gradient. Offsets, limits and the checkpoint follow it.
        train: the training data. The metric is then measured on it too, which is less noisy, and
            on minibatches BatchNorm's statistics are measured on it for each checkpoint.
    """

    def __init__(
        self,
        opt: SRDescent,
        model: nn.Module,
        fn: Function,
        validation: Any,
        metric: Function | None = None,
        train: Any = None,
    ) -> None:
        if not isinstance(model, nn.Module):
            raise TypeError(f"model must be an nn.Module, got {type(model).__name__}.")
        if not (metric is None or callable(metric)):
            raise TypeError(f"metric must be a function of one batch, got {type(metric).__name__}.")
        self._opt, self._model, self._fn, self._metric = Control(opt).opt, model, fn, metric
        self._batches = reusable_batches("validation", validation)
        self._train = None if train is None else reusable_batches("train", train)
        self._warned: set[int | str] = set()
        #: The last check's reports on the validation data.
        self._latest: dict[str, Report] = {}
        losses = self._judge.measure(fn)
        if not math.isfinite(value := losses.report.value):
            raise ValueError(f"the validation objective is {value} before any training.")
        value = self._judge.reliable(losses)
        noise = 0.0
        if metric is not None:
            check_same_form(losses, rates := self._judge.measure(metric))
            noise = noise_of(rates)
        decays = [check_group(group)[1] for group in self._opt.param_groups]
        given = max(decays)
        path = DecayPath.at(
            given, value, self._judge.floor(losses, value), sum(self._squared_norms())
        )
        ratios = tuple(decay / given if given else 1.0 for decay in decays)
        tuning = Tuning(path.weight_decay, Offsets(level=self._level(path, math.inf)))
        first = Check(self._steps, tuning, math.nan, value, value)
        if metric is not None:
            first = self._judged(first)
            first = replace(first, expected=(first.estimate, value) if noise else None)
        # The start may be outside the bounds or the limits, and must then not be chosen.
        bounded = any(group.get("bounds") is not None for group in self._opt.param_groups)
        if bounded or losses.constraints is not None:
            first = replace(first, estimate=math.inf)
        self._state = TunerState(tuning, ratios, path, (first,), noise=noise)
        self._checkpoint = self._average = self._snapshot()
        self._apply(tuning)
        self._hook = self._control.after_each_step(self._observe)

    @property
    def done(self) -> bool:
        """Whether more weight decay has stopped helping, and any metric has had its say."""
        state = self._state
        if (steering := state.steering) is None:
            return state.path.has_ended
        is_met = not state.checks[state.best].violation
        return steering.progress >= (_STEERED_CHECKS if is_met else _MOST_STEERED_CHECKS)

    @property
    def weight_decay(self) -> float:
        """That of the best checkpoint so far."""
        return self._state.checks[self._state.best].tuning.weight_decay

    @property
    def history(self) -> list[dict[str, float]]:
        """One row for each check.

        It has `step`, `weight_decay`, the `training` and `validation` objective, and the `estimate`
        by which the checkpoint is chosen. With a metric it has `metric`, and under limits their
        `violation`, which must be 0 for the estimate to count.
        """
        return [check.row for check in self._state.checks[1:]]

    def step(self) -> None:
        """Validate, keep the model if it is the best so far, and retune the optimizer."""
        state = self._state
        if not state.values:
            raise RuntimeError("the optimizer has taken no step since the tuner's last one.")
        self._measure_statistics()
        losses = self._judge.measure(self._fn)
        self._latest["validation"] = losses.report
        tally = state.tally if _share_groups(state.tally, losses) else None
        training = self._judge.objective(tally.means) if tally else float(np.mean(state.values))
        check = Check(self._steps, state.tuning, training, losses.report.value, math.inf)
        if tally is not None:
            self._warn_of_few_rows(tally, losses)
        if state.steering is None:
            self._along_the_path(check, losses, tally)
        else:
            self._steer(check, losses, tally, state.steering)
        self._state = replace(self._state, tally=None, values=(), limits=None)
        self._apply(self._state.tuning)

    def restore(self) -> None:
        """Put the best checkpoint into the model, and its decay and offsets into the optimizer.

        It warns if that checkpoint is untrained, or may break a limit.
        """
        self._put_back()
        if (doubt := self._doubt()) is not None:
            warnings.warn(doubt, stacklevel=2)

    def _put_back(self) -> None:
        load(self._model, self._checkpoint)
        tuning = self._state.checks[self._state.best].tuning
        self._state = replace(self._state, tuning=tuning, tally=None, values=(), limits=None)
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
        vars(self).update({"_metric": None, "_train": None, "_latest": {}, **state})
        self._control.set_offsets(self._state.tuning.offsets)
        self._hook = self._control.after_each_step(self._observe)

    @property
    def _control(self) -> Control:
        return Control(self._opt)

    @property
    def _judge(self) -> Judge:
        return Judge(self._opt, self._model, self._fn, self._batches, self._metric, self._train)

    @property
    def _steps(self) -> int:
        return self._opt.info.step if self._opt.info else 0

    @property
    def _minibatches(self) -> int:
        """How many there have been since the last check. It is 0 on a full batch."""
        return len(self._state.values) if self._opt.info.minibatch else 0

    def _observe(self, info: StepInfo) -> None:
        state, seen = self._state, self._control.seen
        if not info.minibatch:
            state = replace(state, tally=None, values=(), limits=None)
        if seen is None:
            self._state = replace(state, values=(*state.values, info.value))
            return
        tally, limits = state.tally, state.limits
        if seen.groups is not None:
            tally = GroupTally.of(seen.groups, seen.means).plus(tally)
        if count := len(seen.constraints):
            once = Labels(seen.constraint_labels, sizes=np.ones(count))
            limits = GroupTally.of(once, seen.constraints).plus(limits)
        self._state = replace(state, tally=tally, values=(*state.values, seen.value), limits=limits)

    def _along_the_path(self, check: Check, losses: Measurement, tally: GroupTally | None) -> None:
        """The losses choose the decay and the offsets. Any metric chooses the checkpoint."""
        state, path, first = self._state, self._state.path, self._state.checks[0].validation
        if not (had_ended := path.has_ended):
            reading = Reading(
                self._judge.estimate(losses, tally), check.training, sum(self._squared_norms())
            )
            floor, gain = self._judge.floor(losses, first), first - self._judge.reliable(losses)
            work = self._minibatches, self._opt.info.closure_calls
            path = path.after(reading, Progress(floor, gain, self._judge.noise(losses), *work))
        # Until the first plateau the model improves too fast for an average to keep up.
        live = self._snapshot()
        average = halfway(self._average, live) if path.strength > 1 else live
        with loaded(self._model, average, live):
            if average is not live:
                self._measure_statistics(average)
            if self._metric is not None or losses.constraints is not None:
                check = self._with_loss(self._judged(check), tally)
            else:
                averaged = losses if average is live else self._judge.measure(self._fn)
                check = replace(check, estimate=self._judge.estimate(averaged, tally))
        tuning = state.tuning if path.has_ended else self._retuned(path, losses, tally)
        self._record(check, average, path=path, tuning=tuning)
        if path.has_ended and not had_ended and self._can_steer(tally):
            self._begin_to_steer()

    def _measure_statistics(self, held: Snapshot | None = None) -> None:
        """Make BatchNorm suit the model as it is. `held` is a snapshot of it, and follows."""
        if self._train is None or not self._minibatches:
            return
        has_any = measure_statistics(self._model, self._fn, self._train, self._opt.distributed)
        if has_any and held is not None:
            held.update(snapshot(self._model, (), parameters=False))

    def _can_steer(self, tally: GroupTally | None) -> bool:
        return self._state.limits is not None or (self._metric is not None and tally is not None)

    def _begin_to_steer(self) -> None:
        """Go back to the best checkpoint, and on from there under a decay that can last."""
        state = self._state
        load(self._model, self._checkpoint)
        self._average, tuning = self._checkpoint, state.checks[max(state.best, 1)].tuning
        decay = max(tuning.weight_decay, state.tuning.weight_decay / _BELOW_THE_END)
        steering = Steering(state.best, len(state.checks))
        self._state = replace(state, tuning=replace(tuning, weight_decay=decay), steering=steering)

    def _steer(
        self, check: Check, losses: Measurement, tally: GroupTally | None, steering: Steering
    ) -> None:
        """The decay stays. The metric sets the offsets, and the limits' shifts."""
        state, offsets = self._state, self._state.tuning.offsets or Offsets()
        weight = min(self._minibatches / FEWEST_BATCHES, 1.0) or 1.0
        forecast = self._judge.forecast(
            losses if self._metric is None else self._judge.measure(self._metric)
        )
        if tally and losses.pieces and forecast.groups and self._metric is not None:
            offsets = followed_groups(offsets, tally, losses.pieces, forecast.groups, weight)
        if state.limits and losses.constraints and forecast.limits:
            offsets = followed_limits(offsets, state.limits, losses.constraints, forecast, weight)
        # Rates swing, and training on overfits. So it stays near the best, if that is allowed.
        anchor = self._average if state.checks[state.best].violation else self._checkpoint
        live = self._snapshot()
        with loaded(self._model, average := halfway(anchor, live), live):
            self._measure_statistics(average)
            check = self._with_loss(self._judged(check), tally)
        load(self._model, average)
        tuning = replace(state.tuning, offsets=offsets) if self._control.takes_offsets else None
        steering = replace(steering, progress=steering.progress + weight)
        self._record(check, average, tuning=tuning or state.tuning, steering=steering)

    def _record(self, check: Check, average: Snapshot, **changes: Any) -> None:
        state, best = self._state, self._state.best
        if state.beats_the_best(check):
            self._checkpoint, best = average, len(state.checks)
        self._average = average
        self._state = replace(state, checks=(*state.checks, check), best=best, **changes)

    def _judged(self, check: Check) -> Check:
        """Judge the model as it is by the metric, or failing that by `fn`."""
        measured = self._judge.measure(self._metric or self._fn)
        forecast, is_finite = self._judge.forecast(measured), math.isfinite(check.validation)
        if self._metric is not None:
            self._latest["metric"] = measured.report
            check = replace(check, metric=measured.report.value)
        if measured.constraints is not None:
            check = replace(check, violation=forecast.violation if is_finite else math.inf)
        return replace(check, estimate=forecast.value if is_finite else math.inf)

    def _with_loss(self, check: Check, tally: GroupTally | None) -> Check:
        """Let the objective of the model as it is count beside its metric."""
        if not self._state.noise:
            return check
        expected = check.estimate, self._judge.estimate(self._judge.measure(self._fn), tally)
        return replace(check, estimate=self._state.estimate_of(*expected), expected=expected)

    def _doubt(self) -> str | None:
        """Return what is wrong with the best checkpoint, which the model must hold."""
        state = self._state
        if state.best == 0 and len(state.checks) > 1:
            return (
                "no checkpoint did better on the validation data than the start, so the model is "
                "left untrained. Check that fn returns losses, and that the two sets are alike."
            )
        if state.checks[state.best].violation is None:
            return None
        return self._judge.doubt_of_limits()

    def _level(self, path: DecayPath, first: float) -> float:
        """Return what to add to the losses. The optimizer takes their size for a scale.

        A change would jolt the running means of minibatches, so they keep a zero that may be true.
        """
        may_be_true = 0 <= path.floor <= _FAR_FROM_ZERO * (first - path.floor)
        return 0.0 if may_be_true and self._opt.batches in ("auto", "mini") else -path.floor

    def _retuned(self, path: DecayPath, losses: Measurement, tally: GroupTally | None) -> Tuning:
        old, offsets = self._state.tuning, self._state.tuning.offsets or Offsets()
        if tally is not None and losses.pieces is not None:
            before, gaps = offsets.of(tally.labels), estimated_gaps(tally, losses.pieces, _OWN_GAP)
            # Only their differences matter, and the objective should stay a loss.
            values = before + _OFFSET_RATE * (gaps - gaps.min() - before)
            offsets = replace(offsets, labels=tally.labels, values=values)
        level = self._level(path, self._state.checks[0].validation)
        if abs(level - offsets.level) > path.unit / _LEAST_CHANGE:
            offsets = replace(offsets, level=level)
        # A new decay costs the optimizer its last curvature pair, so small changes wait.
        is_same_stage = path.strength == self._state.path.strength
        decays = path.weight_decay, old.weight_decay
        waits = is_same_stage and max(decays) < _LEAST_CHANGE * min(decays)
        decay = old.weight_decay if waits else path.weight_decay
        return Tuning(decay, offsets if self._control.takes_offsets else old.offsets)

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

    def _warn_of_few_rows(self, tally: GroupTally, losses: Measurement) -> None:
        if not losses.has_samples:
            return
        counts = dict.fromkeys(tally.labels.tolist(), 0) | losses.report.counts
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
        state, steering = self._state, self._state.steering
        checks = state.checks[: state.best + 1]
        if steering is not None and state.best >= steering.first:
            checks = checks[: steering.origin + 1] + checks[steering.first :]
        return [check.tuning for check in checks[1:]]

    @property
    def has_limits(self) -> bool:
        return self._judge.measure(self._fn).constraints is not None

    @property
    def best_epoch(self) -> int:
        return self._state.best

    @property
    def latest_reports(self) -> dict[str, Report]:
        """The last check's: that of `fn` under "validation", and any other under "metric"."""
        return dict(self._latest)

    @property
    def unit(self) -> float:
        """How far the best validation objective is above the least that it could be."""
        return self._state.path.unit

    def score(self) -> Score:
        """Validate the model as it is, without a check."""
        self._measure_statistics()
        judge, first = self._judge, self.first_score
        if not math.isfinite((losses := judge.measure(self._fn)).report.value):
            return Score(math.inf)
        floor = min(first.floor, judge.floor(losses, first.value))
        return Score(judge.reliable(losses), floor, judge.noise(losses))

    def start_from_floor(self, floor: float) -> None:
        """Take a constant out of the losses from the first step on, as a trial run has found it."""
        state, path = self._state, replace(self._state.path, floor=floor)
        if level := self._level(path, self.first_score.value):
            tuning = replace(state.tuning, offsets=Offsets(level=level))
            self._state = replace(state, tuning=tuning, path=path)
            self._apply(tuning)

    @property
    def first_score(self) -> Score:
        return Score(self._state.checks[0].validation, self._state.path.floor)

    def validate(self, fn: Function) -> Report:
        return self._judge.measure(fn).report

    def leave_room_to_steer(self, checks_left: int) -> None:
        """Call it before a check. If few are left after that, the path ends with it."""
        state = self._state
        tally = state.tally if self._metric is not None else None
        # The path gets two thirds of a short run.
        is_late = 0 < checks_left <= min(_STEERED_CHECKS, len(state.checks) // 2)
        if is_late and state.steering is None and self._can_steer(tally):
            self._state = replace(state, path=replace(state.path, is_cut_short=True))

    def conclude(self) -> str | None:
        """Restore the best checkpoint without a warning, and return what is wrong with it."""
        self._put_back()
        return self._doubt()

    def abandon(self) -> None:
        """Restore the best checkpoint after an error, without another call of `fn`."""
        self._put_back()

    def finish(self) -> None:
        """Restore the best checkpoint, and stop watching the optimizer."""
        self.restore()
        self._hook.remove()


def _share_groups(tally: GroupTally | None, losses: Measurement) -> bool:
    """Whether training and validation both return groups, and have some in common."""
    if tally is None or losses.pieces is None or not math.isfinite(losses.report.value):
        return False
    return not set(tally.labels.tolist()).isdisjoint(losses.pieces.labels.tolist())
