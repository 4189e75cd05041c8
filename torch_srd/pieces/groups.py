"""Sample losses to one piece for each group."""

from __future__ import annotations

from collections.abc import Callable
from contextvars import ContextVar

import torch
from torch import Tensor

#: Set during a closure call. It is given each group's label, sum and count, and returns the means,
#: so that it can merge groups across ranks or chunks and remember which piece is which.
group_merger: ContextVar[Callable[[Tensor, Tensor, Tensor], Tensor] | None] = ContextVar(
    "group_merger", default=None
)


@torch.compiler.disable
def group_means(losses: Tensor, groups: Tensor) -> Tensor:
    """Return the mean loss of each group that is present, in increasing order of label.

    Args:
        losses: one loss for each sample.
        groups: integer labels, shaped like `losses`; or, for groups that overlap, a boolean
            membership mask with one more dimension, samples × groups.

    Inside a step under `torch.distributed`, a group's mean covers its members on every rank.
    """
    if not isinstance(losses, Tensor) or not losses.is_floating_point():
        got = losses.dtype if isinstance(losses, Tensor) else type(losses).__name__
        raise TypeError(f"losses must be a floating-point tensor, got {got}.")
    groups = torch.as_tensor(groups, device=losses.device)
    # Half precision cannot hold a long sum.
    flat = losses.reshape(-1).to(torch.promote_types(losses.dtype, torch.float32))
    if losses.shape in (groups.shape, (*groups.shape, 1)) or losses.numel() == 1 == groups.numel():
        if groups.is_floating_point() or groups.is_complex():
            raise TypeError(f"group labels must be integers, got {groups.dtype}. Use .long().")
        labels, index, counts = _distinct(groups.reshape(-1).long())
    elif groups.shape[:-1] == losses.shape:
        if groups.dtype != torch.bool and not ((groups == 0) | (groups == 1)).all():
            raise ValueError("a membership mask must be boolean, or hold only 0 and 1.")
        members, columns = groups.reshape(len(flat), groups.shape[-1]).nonzero(as_tuple=True)
        flat = flat[members]
        labels, index, counts = _distinct(columns)
    else:
        raise ValueError(
            f"losses has shape {tuple(losses.shape)} and groups has shape {tuple(groups.shape)}. "
            "Give one label, or one row of a membership mask, for each loss; compute the losses "
            'with reduction="none".'
        )
    # Rounding in a long float32 sum would hide the last decreases from the line search.
    wide = flat if flat.device.type == "mps" else flat.double()
    sums = wide.new_zeros(len(labels)).index_add(0, index, wide)
    merge = group_merger.get()
    return (sums / counts if merge is None else merge(labels, sums, counts)).to(flat.dtype)


def _distinct(labels: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return the sorted labels, each sample's position among them, and their counts."""
    if len(labels):
        lowest, highest = labels.aminmax()
        if int(lowest) >= 0 and int(highest) < len(labels):
            # Counting beats the sort inside torch.unique.
            counts = labels.bincount()
            if counts.all():
                return torch.arange(len(counts), device=labels.device), labels, counts
    return torch.unique(labels, return_inverse=True, return_counts=True)
