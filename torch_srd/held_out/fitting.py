"""Training for held-out data in one call."""

from __future__ import annotations

import itertools
import math
import os
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any

import torch.distributed as dist
from torch import Tensor, nn

from ..arguments import check_count
from ..closure.chunks import Chunked
from ..monitoring import log_to_tensorboard
from ..objectives.base import Objective
from ..optimizer import SRDescent
from .batch_norm import measure_statistics
from .curves import log_check
from .data import guarded, is_one_batch, reusable_batches
from .evaluation import Report
from .judge import Function
from .racing import Score, race, raced_batches
from .randomness import Generators
from .resuming import RunFile
from .snapshots import Snapshot, load, set_modes, snapshot
from .tuner import ManagedTuner

_EMPTY = "the training data is empty."
# A model must lead a constant by one of these fractions: in the objective, or in the rows' mean.
_LEAD_IN_OBJECTIVE = 0.01
_LEAD_IN_MEAN = 0.1
_CONSTANT = (
    "the model does no better on the validation data than one that gives every row the same "
    "output. Under a tail risk such as CVaR, noisy labels make a coin the best classifier: train "
    "for the mean or the worst group instead."
)


@dataclass(frozen=True)
class FitResult:
    """What `fit` returns.

    Attributes:
        validation: `evaluate`'s report on `fn` at the chosen checkpoint, from before any refit.
        weight_decay: the decay that it was trained under.
        history: for each epoch, the optimizer's `step`, the `weight_decay`, the `training` and
            `validation` objective without decay or offsets, and the `estimate` for new data by
            which the checkpoint was chosen. See `ValidationTuner.history`.
        metric: the same report on the metric, or None.
        message: why the run stopped, and anything that is wrong with its result.
    """

    validation: Report
    weight_decay: float
    history: list[dict[str, float]] = field(repr=False)
    _best_epoch: int = field(default=0, repr=False)
    metric: Report | None = None
    message: str = ""

    def plot(self) -> Any:
        """Return a Matplotlib figure of `history`, with the chosen checkpoint marked."""
        try:
            import matplotlib.pyplot as plt
        except ImportError as error:
            raise ImportError("plot needs Matplotlib: pip install matplotlib") from error

        panels = {"objective": ["training", "validation"], "metric": ["metric"]}
        panels["objective" if self.metric is None else "metric"].append("estimate")
        panels |= {"violation": ["violation"], "weight decay": ["weight_decay"]}
        shown = {name: each for name, each in panels.items() if each[0] in self.history[0]}
        heights = [min(len(names), 2) for names in shown.values()]
        figure, axes = plt.subplots(
            len(shown), sharex=True, height_ratios=heights, layout="constrained"
        )
        for axis, (title, names) in zip(axes, shown.items()):
            for name in (name for name in names if name in self.history[0]):
                curve = [row[name] for row in self.history]
                axis.plot(range(1, len(curve) + 1), curve, label=name)
            axis.axvline(self._best_epoch, color="grey", linestyle=":", label="chosen")
            axis.set(ylabel=title)
            if len(names) > 1:
                axis.legend()
        axes[-1].set(xlabel="epoch")
        if any(row["weight_decay"] for row in self.history):
            axes[-1].set_yscale("log", nonpositive="mask")
        return figure


def fit(
    model: nn.Module,
    fn: Callable[[Any], Any],
    train: Any,
    validation: Any,
    objective: Objective | None = None,
    *,
    metric: Callable[[Any], Any] | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    refit: bool = False,
    max_epochs: int | None = None,
    progress: bool = True,
    writer: Any = None,
    **options: Any,
) -> FitResult:
    """Train for the best objective on held-out data, with a `ValidationTuner`.

    The best checkpoint is left in `model`, in evaluation mode, after Ctrl-C or an error too.

    Args:
        model: all of its parameters that require grad are trained.
        fn: takes a batch and returns its pieces, such as the result of `group_means`, or
            `Constrained` with smooth stand-ins for limits on rates.
        train: one whole batch, as a tuple, dict or `Chunked`; or a list or `DataLoader` of
            minibatches.
        validation: the same, for rows that `train` does not hold.
        objective: the default is `Max()`.
        metric: takes a batch and returns what the model is judged by, in the form of `fn`, lower
            being better: error rates, and the true rates under any limits. It needs no gradient.
        checkpoint: a path. The run is saved there after each epoch, and the same call goes on
            from it.
        refit: whether to train again from the start, on both sets, with the settings found.
        max_epochs: a limit. On one whole batch, an epoch is one step.
        progress: whether to show a progress bar, and print the groups' table at the end.
        writer: a `SummaryWriter`, for curves in TensorBoard.
        options: passed on to `SRDescent`. On minibatches, a few values of `lr` are tried on the
            first batches, unless one is given.
    """
    if not isinstance(model, nn.Module):
        raise TypeError(f"model must be an nn.Module, got {type(model).__name__}.")
    if max_epochs is not None:
        check_count("max_epochs", max_epochs)
    progress = progress and not (dist.is_available() and dist.is_initialized() and dist.get_rank())
    run = _Run(model, fn, metric, train, validation, objective, options, checkpoint, refit)
    try:
        run.tune(max_epochs, progress, writer)
        result = run.result(max_epochs)
        if refit:
            run.refit(progress)
    except BaseException:
        run.tuner.abandon()
        raise
    finally:
        model.eval()
    if progress:
        print(result.message)
        print(f"On the validation data, with weight decay {result.weight_decay:.2g}:")
        print(result.validation)
        if result.metric is not None:
            print(f"By the metric:\n{result.metric}")
    return result


class _Run:
    """One call of `fit`. It goes on from the checkpoint, if there is one."""

    def __init__(
        self,
        model: nn.Module,
        fn: Function,
        metric: Function | None,
        train: Any,
        validation: Any,
        objective: Objective | None,
        options: dict[str, Any],
        checkpoint: str | os.PathLike[str] | None,
        refit: bool,
    ) -> None:
        self._model, self._fn, self._metric = model, fn, metric
        self._batches = [train] if isinstance(train, Chunked) else reusable_batches("train", train)
        self._held_out = reusable_batches("validation", validation)
        self._trainable = [p for p in model.parameters() if p.requires_grad]
        self._options = {"batches": "full" if is_one_batch(self._batches) else "mini", **options}
        self._opt = opt = SRDescent(self._trainable, objective, **self._options)
        # A model in training mode may hold layers that the user has frozen in evaluation mode.
        self._modes = [(each, each.training or not model.training) for each in model.modules()]
        self.tuner = ManagedTuner(opt, model, fn, validation, metric, train)
        if refit and self.tuner.has_limits:
            raise ValueError("refit=True would leave no rows on which to check the limits.")
        self._start = snapshot(model, self._trainable) if refit else None
        #: The tuning's last save, and that of any refit.
        self._saved: dict[str, Any] = {}
        #: The race's results so far, by `lr`.
        self._scores: dict[float, tuple[float, ...]] = {}
        self._file, self._generators = None, Generators(model, (self._batches, self._held_out))
        if checkpoint is not None:
            settings = {
                "objective": type(opt.objective).__name__,
                "kind of batches": opt.batches,
                "metric": metric is not None,
                "refit": refit,
            }
            self._file = RunFile(checkpoint, model, self._generators, settings, opt.distributed)
            self._resume(self._file)

    def tune(self, max_epochs: int | None, progress: bool, writer: Any) -> None:
        tuner, fn = self.tuner, guarded(self._fn, self._batches)
        set_modes(self._modes)
        if self._races and not tuner.history:
            self._race(fn, raced_batches(self._batches, max_epochs), progress)
        if writer is not None:
            log_to_tensorboard(self._opt, writer)
        epoch = resumed_at = len(tuner.history)
        with _progress_bar(progress, "fit", max_epochs, epoch) as bar:
            while not tuner.done and (max_epochs is None or epoch < max_epochs):
                _epoch(self._opt, fn, self._batches, bar)
                epoch += 1
                if max_epochs is not None:
                    tuner.leave_room_to_steer(max_epochs - epoch)
                tuner.step()
                self._save_tuning()
                _show(tuner, bar, writer, first=epoch == resumed_at + 1)

    @property
    def _races(self) -> bool:
        on_minibatches = self._opt.batches == "mini" and self._opt.method == "accelerated"
        return on_minibatches and "lr" not in self._options

    def _race(self, fn: Function, count: int, progress: bool) -> None:
        """Every `lr` meets the same batches. The tuner's own copy of the start is all it keeps."""
        opt, tuner = self._opt, self.tuner
        start = opt.state_dict(), tuner.state_dict(), self._generators.state()

        def run(lr: float) -> Score:
            if lr not in self._scores:
                try:
                    score = self._score_after(lr, fn, count, bar)
                finally:
                    opt.load_state_dict(start[0])
                    tuner.load_state_dict(start[1])
                    tuner.abandon()
                    self._generators.restore(start[2])
                self._scores[lr] = tuple(map(float, score))
                self._save_tuning()
            return Score(*self._scores[lr])

        with _progress_bar(progress, "choosing lr", None, 0, " batches") as bar:
            lr = race(run, tuner.first_score)
        tuner.start_from_floor(min(Score(*score).floor for score in self._scores.values()))
        opt.param_groups[0]["lr"] = lr

    def _score_after(self, lr: float, fn: Function, count: int, bar: Any) -> Score:
        self._opt.param_groups[0]["lr"] = lr
        try:
            for batch in itertools.islice(_cycled(self._batches), count):
                _step(self._opt, fn, batch)
                bar.update()
            return self.tuner.score()
        except ValueError:
            # Long steps may leave the losses' domain.
            if lr <= 1:
                raise
            return Score(math.inf)

    def result(self, max_epochs: int | None) -> FitResult:
        tuner, epochs = self.tuner, len(self.tuner.history)
        doubt = tuner.conclude()
        self._model.eval()
        validation = tuner.validate(self._fn)
        metric = None if self._metric is None else tuner.validate(self._metric)
        if doubt is None and self._is_like_a_constant(metric or validation):
            doubt = _CONSTANT
        cause = "more weight decay had stopped helping"
        if max_epochs is not None and epochs >= max_epochs:
            cause = "max_epochs was reached"
        message = f"Stopped after {epochs} epochs, as {cause}, and chose epoch {tuner.best_epoch}"
        if self._races:
            message += f", at lr={self._opt.param_groups[0]['lr']:g}"
        if doubt is not None:
            warnings.warn(doubt, stacklevel=3)
        message = f"{message}." if doubt is None else f"{message}; but {doubt}"
        history, best = tuner.history, tuner.best_epoch
        return FitResult(validation, tuner.weight_decay, history, best, metric, message)

    def refit(self, progress: bool) -> None:
        """Train on both sets, for one epoch under each of the settings that led to the best."""
        assert self._start is not None
        options = {**self._options, "lr": self._opt.param_groups[0]["lr"]}
        opt = SRDescent(self._trainable, self._opt.objective, **options)
        path, saved = self.tuner.best_path, self._saved.get("refit")
        load(self._model, self._start if saved is None else saved["model"])
        set_modes(self._modes)
        if saved is not None and self._file is not None:
            opt.load_state_dict(saved["optimizer"])
            self._file.restore_random_state()
        whole = None
        if is_one_batch(self._batches):
            (batch,) = self._batches
            chunks = batch.chunks if isinstance(batch, Chunked) else [batch]
            whole = [Chunked(self._fn, [*chunks, *self._held_out])]
        done = 0 if saved is None else saved["epochs"]
        with _progress_bar(progress, "refit", len(path), done) as bar:
            for epochs, tuning in enumerate(path[done:], start=done + 1):
                tuning.apply_to(opt)
                _epoch(opt, self._fn, whole or itertools.chain(self._held_out, self._batches), bar)
                if self._file is not None:
                    self._saved["refit"] = {**self._training_state(opt), "epochs": epochs}
                    self._file.write(self._saved)
        if whole is None and path:
            measure_statistics(self._model, self._fn, self._batches, opt.distributed)

    def _resume(self, file: RunFile) -> None:
        if (saved := file.read()) is None:
            # A path that cannot be written should fail before any training.
            self._save_tuning()
            return
        self._opt.load_state_dict(saved["optimizer"])
        self.tuner.load_state_dict(saved["tuner"])
        load(self._model, saved["model"])
        self._start, self._saved = saved["start"], saved
        self._scores = saved["race"]
        file.restore_random_state()

    def _save_tuning(self) -> None:
        if self._file is not None:
            tuning = {"tuner": self.tuner.state_dict(), "start": self._start, "race": self._scores}
            saved = {**self._training_state(self._opt), **tuning}
            self._file.write(saved)
            # Only a refit's file repeats it.
            self._saved = {} if self._start is None else saved

    def _training_state(self, opt: SRDescent) -> dict[str, Snapshot]:
        return {"model": snapshot(self._model, self._trainable), "optimizer": opt.state_dict()}

    def _is_like_a_constant(self, report: Report) -> bool:
        """Validate again, with the model's mean output for every row."""
        was_called = False

        def mean_output(_: object, __: object, output: Any) -> Any:
            nonlocal was_called
            if not (isinstance(output, Tensor) and output.is_floating_point() and output.ndim):
                return output
            was_called |= len(output) > 1
            return output.mean(dim=0, keepdim=True).expand_as(output).clone()

        with self._model.register_forward_hook(mean_output):
            constant = self.tuner.validate(self._metric or self._fn)
        unit = self.tuner.unit if self._metric is None else abs(report.value)
        leads = constant.value - report.value > _LEAD_IN_OBJECTIVE * unit
        return was_called and not (
            leads or constant.overall - report.overall > _LEAD_IN_MEAN * unit
        )


def _step(opt: SRDescent, fn: Function, batch: Any) -> None:
    opt.step(batch if isinstance(batch, Chunked) else lambda: fn(batch))


def _cycled(batches: Iterable[Any]) -> Iterator[Any]:
    """Unlike `itertools.cycle`, it keeps no batch, and a loader shuffles each epoch."""
    while True:
        is_empty = True
        for batch in batches:
            is_empty = False
            yield batch
        if is_empty:
            raise ValueError(_EMPTY)


def _epoch(opt: SRDescent, fn: Callable[[Any], Any], batches: Iterable[Any], bar: Any) -> None:
    count = 0
    for count, batch in enumerate(batches, start=1):
        _step(opt, fn, batch)
        if count > 1:
            bar.set_description(f"batch {count}", refresh=False)
            bar.update(0)
    if not count:
        raise ValueError(_EMPTY)
    bar.update()


def _progress_bar(
    shown: bool, name: str, total: int | None, done: int, unit: str = " epochs"
) -> Any:
    from tqdm.auto import tqdm

    return tqdm(
        desc=name,
        total=total,
        initial=done,
        unit=unit,
        miniters=0,
        smoothing=0,
        disable=not shown,
        file=sys.stderr,
    )


def _show(tuner: ManagedTuner, bar: Any, writer: Any, first: bool) -> None:
    figures = tuner.history[-1]
    step = int(figures.pop("step"))
    bar.set_postfix(figures, refresh=False)
    if writer is not None:
        log_check(writer, step, figures, tuner.latest_reports, first)
