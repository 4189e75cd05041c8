"""Hugging Face's `Trainer`, with SRDescent as its optimizer."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor, nn

try:
    from transformers import Trainer
except ImportError as error:
    raise ImportError(
        'SRDTrainer needs transformers: pip install "torch_srd[huggingface]"'
    ) from error

from ..closure.chunks import Chunked
from ..objectives.base import Objective
from ..optimizer import SRDescent
from ..pieces.groups import group_means

__all__ = ["SRDTrainer"]

_MEASURED = "SRDescent measures its own steps"
#: The training arguments that must keep their defaults, with the value that is also harmless.
_REFUSED = {
    "learning_rate": (1.0, _MEASURED),
    "optim": (None, "the optimizer is SRDescent"),
    "adam_beta1": (None, "the optimizer is SRDescent"),
    "adam_beta2": (None, "the optimizer is SRDescent"),
    "adam_epsilon": (None, "the optimizer is SRDescent"),
    "max_grad_norm": (0.0, f"{_MEASURED}, and never reads .grad"),
    "weight_decay": (None, "ours is part of the objective: use options={'weight_decay': ...}"),
    "label_smoothing_factor": (None, "the loss is yours: smooth it in sample_losses"),
    "fp16": (None, "it needs a GradScaler: use bf16"),
    "fsdp": (None, "shard with fully_shard, in a loop of your own"),
    "deepspeed": (None, "every rank needs the whole model"),
}


class SRDTrainer(Trainer):
    """Minimises `objective` over the groups of each batch, or over its samples.

    Args:
        sample_losses: takes the model and a batch, and returns one loss for each sample.
        objective: how the groups or samples combine. The default is `Max()`.
        group_column: the data set's column of integer or string labels. The model never sees it.
        options: passed on to `SRDescent`.

    All other arguments are `Trainer`'s.
    """

    def __init__(
        self,
        *arguments: Any,
        sample_losses: Callable[[nn.Module, dict[str, Any]], Tensor],
        objective: Objective | None = None,
        group_column: str | None = None,
        options: Mapping[str, Any] | None = None,
        **others: Any,
    ) -> None:
        super().__init__(*arguments, **others)
        _refuse_arguments(self.args)
        for name in ("optimizers", "optimizer_cls_and_kwargs", "compute_loss_func"):
            if others.get(name) not in (None, (None, None)):
                raise ValueError(
                    f"SRDTrainer does not take {name}: it has its own optimizer and loss."
                )
        self.sample_losses, self.objective = sample_losses, objective
        self.group_column, self.options = group_column, dict(options or {})
        self._batches: list[dict[str, Any]] = []
        if group_column is not None:
            self.data_collator = _KeepGroups(self.data_collator, group_column)  # type: ignore[has-type]

    def create_optimizer(self, model: nn.Module | None = None) -> torch.optim.Optimizer:
        if self.optimizer is None:  # type: ignore[has-type]
            trainable = [p for p in (model or self.model).parameters() if p.requires_grad]
            options = {"batches": "mini", **self.options}
            self.optimizer = _SteppedEarly(trainable, self.objective, **options)
        return self.optimizer

    def training_step(self, model: nn.Module, inputs: dict[str, Any], *_: Any, **__: Any) -> Tensor:
        """Under gradient accumulation, all the batches make one step together."""
        model.train()
        self._batches.append(self._prepare_inputs(inputs))
        if not self.accelerator.sync_gradients:
            return torch.zeros((), device=self.args.device)
        batches, self._batches = self._batches, []
        pieces = lambda batch: self._pieces(model, batch)
        closure = Chunked(pieces, batches) if len(batches) > 1 else lambda: pieces(batches[0])
        return self.srd.step(closure).to(self.args.device)

    @property
    def srd(self) -> SRDescent:
        """The optimizer without Accelerate's wrapper, for `info` and `log_to_tensorboard`."""
        optimizer: Any = self.create_optimizer()
        while not isinstance(optimizer, SRDescent):
            optimizer = optimizer.optimizer
        return optimizer

    def log(self, logs: dict[str, float], *arguments: Any, **others: Any) -> None:
        if "loss" in logs and self.srd.info is not None:
            logs.pop("grad_norm", None)
            logs["stationarity"] = self.srd.info.smoothed_stationarity
        super().log(logs, *arguments, **others)

    def prediction_step(
        self, model: nn.Module, inputs: dict[str, Any], *rest: Any, **others: Any
    ) -> Any:
        return super().prediction_step(model, self._for_model(inputs), *rest, **others)

    def _set_signature_columns_if_needed(self) -> None:
        # Were this renamed, the column would be dropped, and `_pieces` would name the cure.
        super()._set_signature_columns_if_needed()
        if self.group_column not in (None, *self._signature_columns):
            self._signature_columns.append(self.group_column)

    def _for_model(self, batch: dict[str, Any]) -> dict[str, Any]:
        return {name: value for name, value in batch.items() if name != self.group_column}

    def _pieces(self, model: nn.Module, batch: dict[str, Any]) -> Tensor:
        if self.group_column not in (None, *batch):
            raise ValueError(
                f"group_column={self.group_column!r} is not among the batch's {sorted(batch)}. "
                "Check its name, or set remove_unused_columns=False."
            )
        with self.compute_loss_context_manager():
            losses = self.sample_losses(model, self._for_model(batch))
        return (
            losses if self.group_column is None else group_means(losses, batch[self.group_column])
        )


class _SteppedEarly(SRDescent):
    """`training_step` has stepped already when the trainer calls `step` without a closure."""

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        return None if closure is None else super().step(closure)


@dataclasses.dataclass
class _KeepGroups:
    """Collators drop or refuse strings, so the labels go around them."""

    collate: Callable[[list[dict[str, Any]]], Any]
    column: str

    def __call__(self, rows: list[dict[str, Any]]) -> Any:
        batch = self.collate([{k: v for k, v in row.items() if k != self.column} for row in rows])
        if self.column in rows[0]:
            batch = {**batch, self.column: [row[self.column] for row in rows]}
        return batch


def _refuse_arguments(arguments: Any) -> None:
    for field in dataclasses.fields(arguments):
        if field.name in _REFUSED:
            value, (harmless, reason) = getattr(arguments, field.name), _REFUSED[field.name]
            if value and value not in (field.default, harmless):
                raise ValueError(f"{field.name}={value!r} does not apply to SRDTrainer: {reason}.")
