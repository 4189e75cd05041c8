"""Each step's report, in TensorBoard."""

from __future__ import annotations

import heapq
import re
from typing import Any

import torch
from torch.utils.hooks import RemovableHandle

from .arguments import check_count
from .optimizer import SRDescent

_SCALARS = (
    "value",
    "stationarity",
    "smoothed_stationarity",
    "gap",
    "epsilon",
    "step_size",
    "active_pieces",
    "closure_calls",
    "backward_passes",
)
# More lines than this cannot be read in one chart, so only the worst groups are logged.
_MOST_GROUPS = 20


def log_to_tensorboard(
    opt: SRDescent, writer: Any, *, every: int = 1, prefix: str = "srd"
) -> RemovableHandle:
    """Log `opt.info` after each step, as `srd/value`, `srd/stationarity` and so on.

    Groups appear under their labels, and the Custom Scalars tab has a ready page.

    Args:
        opt: the optimizer, or a trainer's wrapper around it.
        writer: a `torch.utils.tensorboard.SummaryWriter`.
        every: log one step in this many, and always the one that finishes.
        prefix: what the tags begin with.

    Returns:
        The step hook's handle. Call its `remove()` to stop logging.
    """
    check_count("every", every)
    # Lightning and Accelerate keep the real optimizer under these names.
    opt = getattr(opt, "optimizer", None) or getattr(opt, "_optimizer", opt)
    if not isinstance(opt, SRDescent):
        raise TypeError(f"opt must be an SRDescent, got {type(opt).__name__}.")
    if not (hasattr(writer, "add_scalar") and hasattr(writer, "add_histogram")):
        raise TypeError(
            f"writer must be a torch.utils.tensorboard.SummaryWriter, got {writer!r}. It needs "
            '`pip install "torch_srd[tensorboard]"`.'
        )

    if hasattr(writer, "add_custom_scalars"):
        writer.add_custom_scalars(_layout(prefix))

    def log(*_: object) -> None:
        info = opt.info
        if info.step % every and not opt.done:
            return
        for name in _SCALARS:
            writer.add_scalar(f"{prefix}/{name}", getattr(info, name), info.step)
        losses, group_weights = info.group_losses, info.group_weights
        for label in heapq.nlargest(_MOST_GROUPS, losses, key=losses.__getitem__):
            writer.add_scalar(f"{prefix}_group_loss/{label}", losses[label], info.step)
            writer.add_scalar(f"{prefix}_group_weight/{label}", group_weights[label], info.step)
        if info.multipliers is not None and len(info.multipliers):
            writer.add_scalar(f"{prefix}/violation", info.violation, info.step)
            multipliers = info.multipliers.tolist()
            size = lambda index: abs(multipliers[index])
            for index in heapq.nlargest(_MOST_GROUPS, range(len(multipliers)), key=size):
                writer.add_scalar(f"{prefix}_multiplier/{index}", multipliers[index], info.step)
        parts = [info.weights] if isinstance(info.weights, torch.Tensor) else info.weights
        weights = torch.cat([part.reshape(-1) for part in parts])
        if len(weights):
            writer.add_histogram(f"{prefix}/weights", weights, info.step)
        if opt.done and hasattr(writer, "flush"):
            writer.flush()

    return opt.register_step_post_hook(log)


def _layout(prefix: str) -> dict[str, dict[str, list[object]]]:
    def chart(pattern: str) -> list[object]:
        return ["Multiline", [f"^{re.escape(prefix)}{pattern}$"]]

    return {
        prefix: {
            "stationarity": chart("/(smoothed_)?stationarity"),
            "objective": chart("/value"),
            "loss of each group": chart("_group_loss/.*"),
            "weight of each group": chart("_group_weight/.*"),
        },
        f"{prefix} constraints": {
            "violation": chart("/violation"),
            "multipliers": chart("_multiplier/.*"),
        },
    }
