"""Sample losses to one piece for each group."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from contextvars import ContextVar
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from ..tensors import has_float64, to_array, to_tensor
from .identity import Labels
from .labels import distinct, is_table, joined, places_among, read_labels
from .layout import named_losses
from .masks import kept_entries, over_entries, sample_weights
from .wrappers import Constrained, Weighted

# For this many samples, the fewest operations are the quickest, and a float32 sum is accurate.
_FEW = 256


@dataclass(frozen=True)
class GroupSums:
    """The sum and the total weight of the losses under each label. The means will have `dtype`."""

    labels: np.ndarray
    sums: Tensor
    counts: np.ndarray
    dtype: torch.dtype
    weighted: bool
    #: The losses themselves with their graph, and whether any is in several groups.
    samples: Tensor | None = None
    overlap: bool = False
    #: All of an ordered categorical's labels. Without it, `labels` are sorted.
    order: np.ndarray | None = None
    #: Whether the labels are the keys of a dict of losses.
    are_keys: bool = False
    #: The counts again, if the device has made them itself. Sending them would be a wait.
    device_counts: Tensor | None = None

    def as_labels(self) -> Labels:
        if self.are_keys:
            return Labels(self.labels, are_keys=True)
        return Labels(self.labels, self.counts if self.weighted else None, self.counts)

    @staticmethod
    def merged(parts: Sequence[GroupSums]) -> GroupSums:
        labels, index, _ = distinct(joined([p.labels for p in parts]), parts[0].order)
        counts = np.bincount(index, np.concatenate([p.counts for p in parts]), len(labels))
        sums = _add_up(torch.cat([p.sums for p in parts]), index, len(labels))
        return parts[0].with_totals(labels, sums, counts)

    def with_totals(self, labels: np.ndarray, sums: Tensor, counts: np.ndarray) -> GroupSums:
        return replace(self.detach(), labels=labels, sums=sums, counts=counts)

    def places_of(self, local: GroupSums) -> np.ndarray:
        return places_among(self.labels, local.labels.astype(self.labels.dtype))

    def detach(self) -> GroupSums:
        return replace(self, sums=self.sums.detach(), samples=None, device_counts=None)

    def means(self) -> Tensor:
        counts = self.device_counts
        means = self.sums / (to_tensor(self.counts, self.sums) if counts is None else counts)
        return means if means.dtype is self.dtype else means.to(self.dtype)

    def portions_of(self, local: GroupSums) -> np.ndarray:
        """Return the fraction of each of these groups that is `local`."""
        return np.bincount(self.places_of(local), local.counts, len(self.labels)) / self.counts

    def means_through(self, local: GroupSums, factor: int) -> Tensor:
        """Return these means, with `factor` times the gradient of the part that is `local`."""
        zero, places = factor * (local.sums - local.sums.detach()), self.places_of(local)
        if not np.array_equal(places, np.arange(len(self.labels))):
            zero = _add_up(zero, places, len(self.labels))
        sums, counts = to_tensor(np.stack([to_array(self.sums), self.counts]), zero)
        return ((sums + zero) / counts).to(self.dtype)


@dataclass(frozen=True)
class GroupSamples:
    """The label, the loss and the weight of each membership."""

    labels: np.ndarray
    values: np.ndarray
    weights: np.ndarray
    #: The place of each one's loss among all `size` that were given, flattened.
    rows: np.ndarray
    size: int
    #: As in `GroupSums`.
    order: np.ndarray | None = None


@dataclass(frozen=True)
class GroupContext:
    """What the code around a call of `group_means` wants of it."""

    #: Makes the means. A step merges the groups over ranks or chunks here, and learns their names.
    means: Callable[[GroupSums], Tensor] = GroupSums.means
    #: `evaluate` is told the samples and the result of each call.
    listener: Callable[[GroupSamples, Tensor], None] | None = None


_OUTSIDE = GroupContext()
_context: ContextVar[GroupContext] = ContextVar("group_context", default=_OUTSIDE)


class group_context:
    """Within this, those fields of the `GroupContext` are replaced."""

    def __init__(self, **changes: Any) -> None:
        self._changes = changes

    def __enter__(self) -> None:
        self._token = _context.set(GroupContext(**vars(_context.get()) | self._changes))

    def __exit__(self, *_: object) -> None:
        _context.reset(self._token)


Groups = Tensor | ArrayLike | Mapping[str, Tensor | ArrayLike]


def group_means(
    losses: Tensor, groups: Groups, weights: Tensor | ArrayLike | None = None
) -> Tensor:
    """Return the mean loss of each group that is present, in increasing order of label.

    An ordered categorical column, as from `pd.cut`, keeps the order of its categories.

    Args:
        losses: one loss for each sample.
        groups: integers or strings shaped like `losses` or its leading dimensions, in a tensor,
            list, array or pandas column; a dict or DataFrame of such columns, for one group to
            each combination, named like "sex=1, age=old"; or, for groups that overlap, a boolean
            mask with one more dimension, samples × groups.
        weights: for weighted means. A loss with weight 0 or False is left out, even a NaN.

    Inside a step under `torch.distributed`, a group's mean covers its members on every rank.
    """
    if torch.compiler.is_compiling():
        # Not a decorator, which would import the compiler along with this package.
        return torch.compiler.disable(_group_means)(losses, groups, weights)
    return _group_means(losses, groups, weights)


def _group_means(
    losses: Tensor, groups: Groups, weights: Tensor | ArrayLike | None = None
) -> Tensor:
    context, losses = _context.get(), as_measured(losses)
    if not isinstance(losses, Tensor) or not losses.is_floating_point():
        got = losses.dtype if isinstance(losses, Tensor) else type(losses).__name__
        raise TypeError(f"losses must be a floating-point tensor, got {got}.")
    array, titles, order = read_labels(groups)
    shape = tuple(losses.shape)
    # Half precision cannot hold a long sum.
    flat = losses if len(shape) == 1 else losses.flatten()
    flat = flat if flat.element_size() >= 4 else flat.float()
    loss_weights = None if weights is None else sample_weights(weights, shape)
    members, names = _memberships(array, shape, groups)
    rows = members
    if loss_weights is not None:
        kept = loss_weights > 0
        if members is None:
            names, loss_weights, rows = names[kept], loss_weights[kept], np.flatnonzero(kept)
        else:
            names, rows = names[kept[members]], members[kept[members]]
            members, loss_weights = (kept.cumsum() - 1)[rows], loss_weights[rows]
        flat = kept_entries(flat, kept)
    if members is not None:
        flat = flat[torch.from_numpy(members).to(flat.device)]
    labels, index, counts = distinct(names, order)
    labels = labels if titles is None else titles[labels]
    # Rounding in a long float32 sum would hide the last decreases from the line search, and
    # weights may be beyond float32's range.
    plain = len(index) <= _FEW and loss_weights is None
    wide = flat if plain or not has_float64(flat.device) else flat.double()
    if loss_weights is not None:
        wide, counts = (
            wide * to_tensor(loss_weights, wide),
            np.bincount(index, loss_weights, len(labels)),
        )
    places = torch.from_numpy(index)
    if not flat.is_cpu:
        made_there = _places_on_device(groups, flat, labels) if rows is None else None
        places = places.to(flat.device) if made_there is None else made_there
    zeros, device_counts = wide.new_zeros(len(labels)), None
    sums = zeros.index_add(0, places, wide)
    if not flat.is_cpu and loss_weights is None:
        device_counts = zeros.index_add(0, places, torch.ones_like(wide))
    weighted, overlap = loss_weights is not None, members is not None
    means = context.means(
        GroupSums(
            labels, sums, counts, flat.dtype, weighted, losses, overlap, order, False, device_counts
        )
    )
    if context.listener:
        each = np.ones(len(flat)) if loss_weights is None else loss_weights
        rows = np.arange(len(flat)) if rows is None else rows
        values = to_array(flat).copy()
        samples = GroupSamples(labels[index], values, each, rows, losses.numel(), order)
        context.listener(samples, means)
    return means


def as_measured(pieces: Any) -> Any:
    """`evaluate` needs no gradient, so there booleans and integers are numbers too."""
    if not _context.get().listener:
        return pieces
    if isinstance(pieces, Weighted):
        return replace(pieces, pieces=as_measured(pieces.pieces))
    return (
        pieces.float() if isinstance(pieces, Tensor) and not pieces.is_floating_point() else pieces
    )


def keys_as_groups(result: Any) -> Any:
    """Turn a result's dict of losses into group means, which are merged as any others are."""
    if isinstance(result, Constrained) and isinstance(result.pieces, Mapping):
        return replace(result, pieces=keys_as_groups(result.pieces))
    if not isinstance(result, Mapping):
        return result
    keys, losses = named_losses(result)
    groups = GroupSums(keys, losses, np.ones(len(keys)), losses.dtype, False, are_keys=True)
    return _context.get().means(groups)


def _memberships(
    array: np.ndarray, shape: tuple[int, ...], given: object
) -> tuple[np.ndarray | None, np.ndarray]:
    """Return each membership's loss and label. None means each loss once, in order."""
    is_mask = (
        shape and array.shape[:-1] == shape and (array.shape[-1] > 1 or array.dtype.kind in "bf")
    )
    names = (
        None if is_mask else array.ravel() if array.shape == shape else over_entries(array, shape)
    )
    if names is not None:
        if array.size and array.dtype.kind not in "biuU":
            kind = getattr(given, "dtype", array.dtype)
            raise TypeError(
                f"group labels must be integers or strings, got {kind}. "
                "Use .long() or .astype(int), after giving any missing labels a number."
            )
        return None, names
    rows = np.arange(math.prod(array.shape[:-1])).reshape(array.shape[:-1])
    owners = over_entries(rows, shape) if is_mask or array.dtype.kind == "b" else None
    if owners is None:
        raise ValueError(
            f"losses has shape {shape} and groups has shape {array.shape}. "
            "Give one label, or one row of a membership mask, for each loss; compute the losses "
            'with reduction="none".'
        )
    if array.dtype.kind == "U" or not ((array == 0) | (array == 1)).all():
        raise ValueError("a membership mask must be boolean, or hold only 0 and 1.")
    if (array.dtype.kind != "b" or is_table(given)) and not array.any(axis=-1).all():
        warnings.warn(
            f"groups has shape {array.shape}, so it is read as a membership mask, and the rows "
            "that hold only 0 are left out. If its columns are attributes, give a dict of columns; "
            "if it is a mask, make it a boolean array or tensor.",
            stacklevel=4,
        )
    members, columns = array.reshape(rows.size, array.shape[-1])[owners].nonzero()
    return members, columns


def _places_on_device(groups: object, flat: Tensor, labels: np.ndarray) -> Tensor | None:
    """Return each loss's place among the sorted `labels`, if its device holds a label for each."""
    if not isinstance(groups, Tensor) or (groups.device, groups.numel()) != (
        flat.device,
        len(flat),
    ):
        return None
    # The graph keeps the places, and the user is free to write to the labels.
    own = groups.flatten().to(torch.int64, copy=True)
    if not len(labels) or (labels[0], labels[-1]) == (0, len(labels) - 1):
        return own
    ordered = own.sort().values
    ranks = (ordered != torch.cat([ordered[:1], ordered[:-1]])).cumsum(0)
    return ranks[torch.searchsorted(ordered, own)]


def _add_up(numbers: Tensor, index: np.ndarray, count: int) -> Tensor:
    places = torch.from_numpy(index).to(numbers.device)
    return numbers.new_zeros(count).index_add(0, places, numbers)
