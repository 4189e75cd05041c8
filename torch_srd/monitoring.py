"""Each step's report, in TensorBoard."""

from __future__ import annotations

import math
import re
from typing import Any

from torch.utils.hooks import RemovableHandle

from .arguments import check_count
from .dashboard import Lines, Page, largest, write_page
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


def log_to_tensorboard(
    opt: SRDescent, writer: Any, *, every: int = 1, prefix: str = "srd"
) -> RemovableHandle:
    """Log `opt.info` after each step, as `srd/value`, `srd/stationarity` and so on.

    The Custom Scalars tab has a ready page. Each group is a run in a folder under the writer's, so
    that it has a colour of its own.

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

    curves = _Curves(writer, prefix)

    def log(info: StepInfo) -> None:
        done = control.opt.done
        if info.step % every and not done:
            return
        # An empty batch has no constraints to name.
        curves.add(info, seen.constraint_labels.tolist() if (seen := control.seen) else [])
        if done and hasattr(writer, "flush"):
            writer.flush()

    return control.after_each_step(log)


class _Curves:
    def __init__(self, writer: Any, prefix: str) -> None:
        self._writer, self._prefix = writer, prefix
        self._groups = Lines(writer, f"{prefix}_groups")
        self._limits = Lines(writer, f"{prefix}_limits")
        self._pages: list[Page] = []

    def add(self, info: StepInfo, constraints: list[int | str]) -> None:
        writer, prefix, step = self._writer, self._prefix, info.step
        if (page := self._page(info)) not in self._pages:
            self._pages.append(page)
            write_page(writer, prefix, page)
        # On a full batch this is the stationarity itself. One minibatch's own is mostly noise.
        if (stationarity := info.smoothed_stationarity) > 0:
            writer.add_scalar(f"{prefix}/log10_stationarity", math.log10(stationarity), step)
        for name in _SCALARS:
            writer.add_scalar(f"{prefix}/{name}", getattr(info, name), step)
        if len(weights := flatten_result(info.weights)[0]):
            writer.add_histogram(f"{prefix}/weights", weights, step)
        worst = largest(info.group_losses)
        self._groups.add(f"{prefix}_group_loss", worst, step)
        self._groups.add(f"{prefix}_group_weight", {g: info.group_weights[g] for g in worst}, step)
        if info.multipliers is not None and len(info.multipliers):
            writer.add_scalar(f"{prefix}/violation", info.violation, step)
            multipliers = dict(zip(constraints, info.multipliers.tolist()))
            shown = largest({name: abs(value) for name, value in multipliers.items()})
            self._limits.add(f"{prefix}_multiplier", {n: multipliers[n] for n in shown}, step)

    def _page(self, info: StepInfo) -> Page:
        prefix = self._prefix
        charts = {
            "log10 of stationarity": re.escape(f"{prefix}/log10_stationarity"),
            "objective": re.escape(f"{prefix}/value"),
        }
        if info.group_losses:
            charts["loss of each group"] = self._groups.pattern(f"{prefix}_group_loss")
            charts["weight of each group"] = self._groups.pattern(f"{prefix}_group_weight")
        page = {prefix: charts}
        if info.multipliers is not None and len(info.multipliers):
            page[f"{prefix} constraints"] = {
                "violation": re.escape(f"{prefix}/violation"),
                "multipliers": self._limits.pattern(f"{prefix}_multiplier"),
            }
        return page
