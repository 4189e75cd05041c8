"""Sample losses to one piece for each group."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextvars import ContextVar
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from .evaluation import to_array
from .ranks import Ranks, Topic

# For this many samples, the fewest operations are the quickest, and a float32 sum is accurate.
_FEW = 256


@dataclass(frozen=True)
class GroupSums:
    """The sum and number of the losses under each label. The means will have `dtype`."""

    labels: Tensor
    sums: Tensor
    counts: Tensor
    dtype: torch.dtype

    @staticmethod
    def merged(parts: Sequence[GroupSums]) -> GroupSums:
        labels, index = torch.unique(torch.cat([p.labels for p in parts]), return_inverse=True)
        sums, counts = torch.cat([p.sums for p in parts]), torch.cat([p.counts for p in parts])
        add = lambda numbers: numbers.new_zeros(len(labels)).index_add(0, index, numbers)
        return GroupSums(labels, add(sums), add(counts), parts[0].dtype)

    def detach(self) -> GroupSums:
        return replace(self, sums=self.sums.detach())

    def means(self) -> Tensor:
        return (self.sums / self.counts).to(self.dtype)

    def over(self, ranks: Ranks) -> GroupSums:
        """Merge with the other ranks' groups. The result has no graph."""
        own = (self.labels, self.sums, self.counts)
        arrays = (own[0].numpy(force=True), to_array(own[1]), own[2].numpy(force=True))
        parts = []
        for theirs in ranks.exchange(Topic.GROUPS, *arrays):
            labels, sums, counts = (torch.tensor(a).to(like) for a, like in zip(theirs, own))
            parts.append(GroupSums(labels, sums, counts, self.dtype))
        return GroupSums.merged(parts)

    def portions_of(self, own: GroupSums) -> np.ndarray:
        """Return the share of each of these groups that is `own`."""
        portions = np.zeros(len(self.labels))
        portions[torch.searchsorted(self.labels, own.labels).numpy(force=True)] = to_array(
            own.counts
        )
        return portions / to_array(self.counts)

    def means_through(self, own: GroupSums, factor: int) -> Tensor:
        """Return these means, with `factor` times the gradient of the part that is `own`."""
        zero = factor * (own.sums - own.sums.detach())
        sums = self.sums.index_add(0, torch.searchsorted(self.labels, own.labels), zero)
        return replace(self, sums=sums).means()


#: Set during a closure call, so that the optimizer can merge groups across ranks or chunks, and
#: knows which piece is which.
group_merger: ContextVar[Callable[[GroupSums], Tensor]] = ContextVar(
    "group_merger", default=GroupSums.means
)


def group_means(losses: Tensor, groups: Tensor) -> Tensor:
    """Return the mean loss of each group that is present, in increasing order of label.

    Args:
        losses: one loss for each sample.
        groups: integer labels, shaped like `losses`; or, for groups that overlap, a boolean
            membership mask with one more dimension, samples × groups.

    Inside a step under `torch.distributed`, a group's mean covers its members on every rank.
    """
    if torch.compiler.is_compiling():
        # Not a decorator, which would import the compiler along with this package.
        return torch.compiler.disable(_group_means)(losses, groups)
    return _group_means(losses, groups)


def _group_means(losses: Tensor, groups: Tensor) -> Tensor:
    if not isinstance(losses, Tensor) or not losses.is_floating_point():
        got = losses.dtype if isinstance(losses, Tensor) else type(losses).__name__
        raise TypeError(f"losses must be a floating-point tensor, got {got}.")
    groups = torch.as_tensor(groups, device=losses.device)
    # Half precision cannot hold a long sum.
    flat = losses.flatten() if losses.element_size() >= 4 else losses.flatten().float()
    if losses.shape in (groups.shape, (*groups.shape, 1)) or losses.numel() == 1 == groups.numel():
        if groups.is_floating_point() or groups.is_complex():
            raise TypeError(f"group labels must be integers, got {groups.dtype}. Use .long().")
        labels, index, counts = _distinct(groups.flatten().long())
    elif losses.ndim and groups.shape[:-1] == losses.shape:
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
    wide = flat if len(flat) <= _FEW or flat.device.type == "mps" else flat.double()
    sums = wide.new_zeros(len(labels)).index_add(0, index, wide)
    return group_merger.get()(GroupSums(labels, sums, counts, flat.dtype))


def _distinct(labels: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return the sorted labels, each sample's position among them, and their counts."""
    if len(labels) > _FEW:
        lowest, highest = labels.aminmax()
        if int(lowest) >= 0 and int(highest) < len(labels):
            # Counting beats the sort inside torch.unique.
            counts = labels.bincount()
            if counts.all():
                return torch.arange(len(counts), device=labels.device), labels, counts
    return torch.unique(labels, return_inverse=True, return_counts=True)
