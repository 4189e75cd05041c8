"""Each step's report, in TensorBoard."""

from __future__ import annotations

import heapq
import math
import os
import re
from collections.abc import Iterator
from typing import Any

from torch.utils.hooks import RemovableHandle

from .arguments import check_count
from .info import StepInfo
from .optimizer import Control, SRDescent
from .pieces.layout import flatten_result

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

    Groups and their multipliers appear under their labels. The Custom Scalars tab has a ready page.

    Args:
        opt: the optimizer, or a trainer's wrapper around it.
        writer: a `torch.utils.tensorboard.SummaryWriter`.
        every: log one step in this many, and always the one that finishes.
        prefix: what the tags begin with.

    Returns:
        The step hook's handle. Call its `remove()` to stop logging.
    """
    check_count("every", every)
    control = Control(opt)
    if not (hasattr(writer, "add_scalar") and hasattr(writer, "add_histogram")):
        raise TypeError(
            f"writer must be a torch.utils.tensorboard.SummaryWriter, got {writer!r}. It needs "
            '`pip install "torch_srd[tensorboard]"`.'
        )

    pages: list[object] = []

    def log(info: StepInfo) -> None:
        done = control.opt.done
        if info.step % every and not done:
            return
        if (page := _layout(prefix, info)) not in pages:
            pages.append(page)
            _write_layout(writer, prefix, page)
        for suffix, number in _scalars(info, control):
            writer.add_scalar(prefix + suffix, number, info.step)
        weights = flatten_result(info.weights)[0]
        if len(weights):
            writer.add_histogram(f"{prefix}/weights", weights, info.step)
        if done and hasattr(writer, "flush"):
            writer.flush()

    return control.after_each_step(log)


def _scalars(info: StepInfo, control: Control) -> Iterator[tuple[str, float]]:
    """Yield each number with what follows the prefix in its tag."""
    # On a full batch this is the stationarity itself. One minibatch's own is mostly noise.
    if info.smoothed_stationarity > 0:
        yield "/log10_stationarity", math.log10(info.smoothed_stationarity)
    for name in _SCALARS:
        yield f"/{name}", getattr(info, name)
    losses, weights = info.group_losses, info.group_weights
    for label in heapq.nlargest(_MOST_GROUPS, losses, key=losses.__getitem__):
        yield f"_group_loss/{_tag(label)}", losses[label]
        yield f"_group_weight/{_tag(label)}", weights[label]
    if info.multipliers is not None and len(info.multipliers):
        yield "/violation", info.violation
        # An empty batch has no constraints to name.
        names = seen.constraint_labels.tolist() if (seen := control.seen) else []
        multipliers = zip(names, info.multipliers.tolist())
        for name, value in heapq.nlargest(_MOST_GROUPS, multipliers, key=lambda row: abs(row[1])):
            yield f"_multiplier/{_tag(name)}", value


def _tag(label: int | str) -> str:
    """A tag must be UTF-8 on one line."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in str(label))


def _layout(prefix: str, info: StepInfo) -> dict[str, dict[str, list[object]]]:
    def chart(pattern: str) -> list[object]:
        return ["Multiline", [f"^{re.escape(prefix)}{pattern}$"]]

    page = {
        prefix: {
            "log10 of stationarity": chart("/log10_stationarity"),
            "objective": chart("/value"),
        }
    }
    if info.group_losses:
        page[prefix]["loss of each group"] = chart("_group_loss/.*")
        page[prefix]["weight of each group"] = chart("_group_weight/.*")
    if info.multipliers is not None and len(info.multipliers):
        page[f"{prefix} constraints"] = {
            "violation": chart("/violation"),
            "multipliers": chart("_multiplier/.*"),
        }
    return page


def _write_layout(writer: Any, prefix: str, page: object) -> None:
    """TensorBoard reads one layout from each run and merges them, so ours is a run of its own."""
    if hasattr(writer, "get_logdir"):
        from torch.utils.tensorboard import SummaryWriter

        with SummaryWriter(os.path.join(writer.get_logdir(), f"{prefix}_page")) as own:
            own.add_custom_scalars(page)
    elif hasattr(writer, "add_custom_scalars"):
        writer.add_custom_scalars(page)
