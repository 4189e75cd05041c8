"""What Hugging Face's `TrainingArguments`, which were written for AdamW, mean for SRDescent."""

from __future__ import annotations

import dataclasses
import warnings
from collections.abc import Collection, Mapping
from typing import Any

from torch import nn

#: These only tune AdamW's steps. Each has the value, beside its default, that asks for nothing.
_IGNORED = {"learning_rate": 1.0, "adam_beta2": None, "adam_epsilon": None, "max_grad_norm": None}
_WHY_IGNORED = "SRDescent measures its own steps, which options={'lr': ...} scales"
#: Without these, the run would not be the one that was asked for.
_REFUSED = {
    "optim": "the optimizer is SRDescent",
    "label_smoothing_factor": "the loss is yours, so smooth it in sample_losses",
    "fp16": "it needs a GradScaler, so use bf16",
    "fsdp": "shard with fully_shard, in a loop of your own",
    "deepspeed": "every rank needs the whole model",
}
#: Which of these is the default depends on the versions, so configurations often name one.
_PLAIN_ADAMW = "adamw_torch", "adamw_torch_fused"
_OWN_PARTS = "optimizers", "optimizer_cls_and_kwargs", "compute_loss_func"


def check_arguments(
    arguments: Any, options: Mapping[str, Any], others: Mapping[str, Any], warned: str = ""
) -> str:
    """Name all that cannot apply in one message. Return it, so that it is given only once.

    `options` are for `SRDescent`, and `others` for `Trainer`.
    """
    given = {
        field.name: value
        for field in dataclasses.fields(arguments)
        if field.name in _IGNORED or field.name in _REFUSED
        if (value := getattr(arguments, field.name))
        and value not in (field.default, _IGNORED.get(field.name), *_PLAIN_ADAMW)
    }
    shown = lambda name: f"{name}={getattr(given[name], 'value', given[name])!r}"
    refused = [f"{shown(name)}: {why}." for name, why in _REFUSED.items() if name in given]
    refused += [
        f"{name}: SRDTrainer has its own optimizer and loss."
        for name in _OWN_PARTS
        if others.get(name) not in (None, (None, None))
    ]
    if arguments.weight_decay and options.get("weight_decay"):
        refused.append("weight_decay: it is in options too, as part of the objective. Choose one.")
    elif arguments.weight_decay and not _takes_minibatches(options):
        refused.append("weight_decay: only minibatch steps take AdamW's. Put it in options.")
    ignored = ", ".join(shown(name) for name in _IGNORED if name in given)
    warning = ignored and f"SRDTrainer ignores {ignored}: {_WHY_IGNORED}."
    if refused:
        lines = "".join(f"\n  {line}" for line in refused)
        raise ValueError(f"these arguments do not apply to SRDTrainer:{lines}\n{warning}".strip())
    if warning and warning != warned:
        warnings.warn(warning, stacklevel=3)
    return warning


def parameter_groups(model: nn.Module, arguments: Any, decayed: Collection[str]) -> list[Any]:
    """Without weight decay there is one group, as the checkpoints of such runs have."""
    decayed = set(decayed) if arguments.weight_decay else set()
    decay = {"weight_decay": arguments.weight_decay, "decoupled_weight_decay": True}
    trainable = [(name, p) for name, p in model.named_parameters() if p.requires_grad]
    groups = [
        {"params": [p for name, p in trainable if name in decayed], **decay},
        {"params": [p for name, p in trainable if name not in decayed]},
    ]
    return [{**group, "momentum": arguments.adam_beta1} for group in groups if group["params"]]


def _takes_minibatches(options: Mapping[str, Any]) -> bool:
    method, batches = options.get("method", "accelerated"), options.get("batches", "mini")
    return method == "accelerated" and batches in ("auto", "mini")
