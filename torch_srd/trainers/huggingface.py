"""Hugging Face's `Trainer`, with SRDescent as its optimizer."""

from __future__ import annotations

import copy
import warnings
from collections.abc import Callable, Mapping, Sized
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

try:
    from transformers import EarlyStoppingCallback, Trainer, TrainerCallback
except ImportError as error:
    raise ImportError(
        'SRDTrainer needs transformers: pip install "torch_srd[huggingface]"'
    ) from error

from ..held_out.evaluation import Collector, over_ranks
from ..held_out.tuner import ManagedTuner
from ..objectives.base import Objective
from ..objectives.extremes import Max
from ..optimizer import Control, SRDescent, SteppedEarly
from ..pieces.groups import group_means
from ..pieces.labels import as_array
from .group_column import KeepGroups, labels_in
from .metric import sample_errors
from .training_arguments import check_arguments, parameter_groups

__all__ = ["SRDTrainer", "TunerCallback"]

#: Pickles of a trainer's optimizer may look for its class here.
_SteppedEarly = SteppedEarly
#: Takes the model and a batch, and returns one number for each sample.
_BySample = Callable[[nn.Module, dict[str, Any]], Tensor]
_TUNER_FILE = "srd_tuner.pt"


class SRDTrainer(Trainer):
    """Minimises `objective` over the groups of each batch, or over its samples.

    Args:
        sample_losses: takes the model and a batch, and returns one loss for each sample.
        objective: how the groups or samples combine. The default is `Max()`.
        group_column: the data set's column of integer, boolean or string labels. The model does
            not see it, unless it is the column of targets.
        options: passed on to `SRDescent`.

    All other arguments are `Trainer`'s. Evaluation adds `eval_objective` and `eval_group_<label>`,
    over the whole set. The best model and early stopping follow `eval_objective` by default.
    """

    args: Any

    def __init__(
        self,
        *arguments: Any,
        sample_losses: _BySample,
        objective: Objective | None = None,
        group_column: str | None = None,
        options: Mapping[str, Any] | None = None,
        **others: Any,
    ) -> None:
        super().__init__(*arguments, **others)
        self.sample_losses, self.objective = sample_losses, objective
        self.group_column, self.options = group_column, dict(options or {})
        self._warned = check_arguments(self.args, self.options, others)
        self._batches: list[dict[str, Any]] = []
        self._collector: Collector | None = None
        #: Holds the objective during a search, which keeps its score in `self.objective`.
        self._searching: list[Objective | None] = []
        self._has_trained = False
        is_target = group_column in ("label", "labels", *self.label_names)
        self._group_key = "srd_groups" if is_target else group_column
        if group_column is not None and self._group_key is not None:
            self.data_collator = KeepGroups(self.data_collator, group_column, self._group_key)  # type: ignore[has-type]

    def train(self, resume_from_checkpoint: Any = None, *arguments: Any, **others: Any) -> Any:
        callbacks = self.callback_handler.callbacks
        stops_early = any(isinstance(each, EarlyStoppingCallback) for each in callbacks)
        metric = self.args.metric_for_best_model
        # "loss" is what `load_best_model_at_end` fills in. The arguments may serve other trainers.
        if metric == "loss" or (metric is None and stops_early):
            self.args = copy.copy(self.args)
            self.args.metric_for_best_model, self.args.greater_is_better = "objective", False
        for callback in callbacks:
            if isinstance(callback, TunerCallback):
                callback._trainer, callback._resumed_from = self, resume_from_checkpoint
        self._has_trained = True
        return super().train(resume_from_checkpoint, *arguments, **others)

    def hyperparameter_search(
        self, hp_space: Any = None, compute_objective: Any = None, *arguments: Any, **others: Any
    ) -> Any:
        self._searching = [self.objective]
        try:
            score = compute_objective or _default_score
            return super().hyperparameter_search(hp_space, score, *arguments, **others)
        finally:
            self.objective = self._searching.pop()

    def create_optimizer(self, model: nn.Module | None = None) -> torch.optim.Optimizer:
        # A search sets arguments after the constructor.
        self._warned = check_arguments(self.args, self.options, {}, self._warned)
        if self.optimizer is None:  # type: ignore[has-type]
            model = model or self.model
            groups = parameter_groups(model, self.args, self.get_decay_parameter_names(model))
            options = {"batches": "mini", **self.options}
            self.optimizer = SteppedEarly(groups, self._training_objective, **options)
        return self.optimizer

    def training_step(self, model: nn.Module, inputs: dict[str, Any], *_: Any, **__: Any) -> Tensor:
        """Under gradient accumulation, all the batches make one step together."""
        model.train()
        self._batches.append(self._prepare_inputs(inputs))
        if not self.accelerator.sync_gradients:
            return torch.zeros((), device=self.args.device)
        batches, self._batches = self._batches, []
        pieces = lambda batch: self._pieces(self.sample_losses, model, batch)
        opt = self.srd
        if len(batches) == 1:
            value = opt.step(lambda: pieces(batches[0]))
        else:
            labels = [as_array(self._labels(b)) for b in batches] if self._group_key else None
            value = opt.step(Control(opt).accumulated(pieces, batches, labels))
        running = _running_objective(opt)
        return (value if running is None else value.fill_(running)).to(self.args.device)

    @property
    def srd(self) -> SRDescent:
        """The optimizer without Accelerate's wrapper, for `info` and `log_to_tensorboard`."""
        if self.model_init is not None and not self._has_trained:
            warnings.warn(
                "with model_init, train() makes a new optimizer, so hooks on this one are lost. "
                "Read trainer.srd in a callback's on_train_begin.",
                stacklevel=2,
            )
        return Control(self.optimizer or self.create_optimizer()).opt

    def log(self, logs: dict[str, float], *arguments: Any, **others: Any) -> None:
        if "loss" in logs and self.srd.info is not None:
            logs.pop("grad_norm", None)
            logs["stationarity"] = self.srd.info.smoothed_stationarity
        super().log(logs, *arguments, **others)

    def evaluation_loop(self, dataloader: Any, description: str, *rest: Any, **others: Any) -> Any:
        if description != "Evaluation":
            return super().evaluation_loop(dataloader, description, *rest, **others)
        self._collector = collector = Collector()
        try:
            output = super().evaluation_loop(dataloader, description, *rest, **others)
        finally:
            self._collector = None
        prefix, metrics = others.get("metric_key_prefix", "eval"), output.metrics
        if len(collector := over_ranks(collector, self.accelerator.num_processes > 1)):
            report = collector.report(self._training_objective)
            metrics[f"{prefix}_objective"] = report.value
            metrics.update({f"{prefix}_group_{g}": mean for g, mean in report.means.items()})
        elif f"{prefix}_loss" in metrics:
            warnings.warn(
                f"the evaluation set has no column {self.group_column!r}, so {prefix}_objective is "
                "only the mean loss.",
                stacklevel=2,
            )
            metrics[f"{prefix}_objective"] = metrics[f"{prefix}_loss"]
        return output

    def prediction_step(
        self, model: nn.Module, inputs: dict[str, Any], *rest: Any, **others: Any
    ) -> Any:
        needed = {*self.label_names, self._group_key} - {None}
        if self._collector is not None and needed <= set(inputs):
            self._collector.add(lambda: self._held_out_pieces(self.sample_losses, model, inputs))
        return super().prediction_step(model, self._for_model(inputs), *rest, **others)

    def _set_signature_columns_if_needed(self) -> None:
        # Were this renamed, the column would be dropped, and `_pieces` would name the cure.
        super()._set_signature_columns_if_needed()
        if self.group_column not in (None, *self._signature_columns):
            self._signature_columns.append(self.group_column)

    @property
    def _training_objective(self) -> Objective:
        return (self._searching[0] if self._searching else self.objective) or Max()

    def _held_out_pieces(self, fn: _BySample, model: nn.Module, batch: dict[str, Any]) -> Tensor:
        """Accelerate fills the ranks' last batches up with repeated rows, which must not count."""
        batch, state = self._prepare_inputs(batch), self.accelerator.gradient_state
        if (
            self.accelerator.num_processes == 1
            or not state.end_of_dataloader
            or state.remainder <= 0
        ):
            return self._pieces(fn, model, batch)
        size = len(next(value for value in batch.values() if isinstance(value, Tensor)))
        real = max(state.remainder - self.accelerator.process_index * size, 0)
        return self._pieces(fn, model, batch, slice(real))

    def _for_model(self, batch: dict[str, Any]) -> dict[str, Any]:
        return {name: value for name, value in batch.items() if name != self._group_key}

    def _labels(self, batch: dict[str, Any]) -> Any:
        if self._group_key is None:
            return None
        if self._group_key not in batch:
            raise ValueError(
                f"group_column={self.group_column!r} is not among the batch's {sorted(batch)}. "
                "Check its name, or set remove_unused_columns=False."
            )
        return labels_in(batch[self._group_key])

    def _pieces(
        self, fn: _BySample, model: nn.Module, batch: dict[str, Any], rows: slice | None = None
    ) -> Tensor:
        labels = self._labels(batch)
        with self.compute_loss_context_manager():
            losses = fn(model, self._for_model(batch))
        losses = losses if rows is None else losses[rows]
        return losses if labels is None else group_means(losses, labels[rows or slice(None)])


class TunerCallback(TrainerCallback):
    """Runs a `ValidationTuner` on an `SRDTrainer`'s `eval_dataset`, after each epoch.

    Training stops when the tuner is done, and ends with its best model. `num_train_epochs` is only
    a limit. The tuner, which is `self.tuner`, is saved in the trainer's checkpoints.

    Args:
        metric: takes the model and a batch, as `sample_losses` does, and returns each sample's
            error, lower being better. It is grouped as the losses are, and the groups' offsets
            and the best model follow it.
    """

    metric: _BySample | None = None
    tuner: ManagedTuner | None = None
    _trainer: SRDTrainer | None = None
    _resumed_from: Any = None

    def __init__(self, metric: _BySample | None = None) -> None:
        self.metric = metric

    def on_train_begin(self, args: Any, state: Any, control: Any, **_: Any) -> None:
        trainer = self._trainer
        if (
            trainer is None
            or trainer.eval_dataset is None
            or isinstance(trainer.eval_dataset, dict)
        ):
            raise ValueError("TunerCallback needs an SRDTrainer with one eval_dataset.")
        grouped = lambda fn: partial(trainer._held_out_pieces, fn, trainer.model)
        metric = train = None
        if self.metric is not None:
            metric = grouped(partial(sample_errors, self.metric))
            # A stream may have no end.
            if isinstance(trainer.train_dataset, Sized):
                train = trainer.get_test_dataloader(trainer.train_dataset)
        losses, validation = grouped(trainer.sample_losses), trainer.get_eval_dataloader()
        self.tuner = ManagedTuner(trainer.srd, trainer.model, losses, validation, metric, train)
        named = isinstance(self._resumed_from, (str, Path))
        file = Path(self._resumed_from, _TUNER_FILE) if named else _tuner_file(args, state)
        if state.global_step and file.exists():
            self.tuner.load_state_dict(torch.load(file))

    def on_step_end(self, args: Any, state: Any, control: Any, **_: Any) -> None:
        # Here and not in `on_epoch_end`, which comes after the last step's checkpoint is saved.
        if self.tuner is not None and (
            state.epoch % 1 == 0 or state.global_step >= state.max_steps
        ):
            self.on_epoch_end(args, state, control)

    def on_epoch_end(self, args: Any, state: Any, control: Any, **_: Any) -> None:
        if self.tuner is not None and self.tuner.has_new_steps:
            self.tuner.leave_room_to_steer(int(state.num_train_epochs - state.epoch))
            self.tuner.step()
            control.should_training_stop |= self.tuner.done

    def on_save(self, args: Any, state: Any, control: Any, **_: Any) -> None:
        file = _tuner_file(args, state)
        if self.tuner is not None and args.should_save and file.parent.exists():
            torch.save(self.tuner.state_dict(), file)

    def on_train_end(self, args: Any, state: Any, control: Any, **_: Any) -> None:
        if self.tuner is not None:
            self.tuner.finish()


def _tuner_file(args: Any, state: Any) -> Path:
    return Path(args.output_dir, f"checkpoint-{state.global_step}", _TUNER_FILE)


def _default_score(metrics: dict[str, float]) -> float:
    """`Trainer`'s default adds up all metrics but the loss, and ours must not be among them."""
    from transformers.trainer_utils import default_compute_objective

    others = {name: value for name, value in metrics.items() if not name.startswith("eval_group_")}
    if "eval_objective" in others:
        others["eval_loss"] = others.pop("eval_objective")
    return default_compute_objective(others)


def _running_objective(opt: SRDescent) -> float | None:
    """The objective at the groups' running losses. A batch's own worst group is mostly chance."""
    losses, weights = opt.info.group_losses, opt.info.group_weights
    if not (weighed := [loss for group, loss in losses.items() if weights[group]]):
        return None
    # A group with a high loss and no weight has stopped coming, and its loss is out of date.
    highest = max(weighed)
    current = [loss for loss in losses.values() if loss <= highest]
    return float(opt.objective(torch.tensor(current, dtype=torch.float64, device="cpu")))
