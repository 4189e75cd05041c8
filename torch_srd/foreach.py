"""Operations on lists of tensors, in few kernel launches, over buckets that fit the cache."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

from torch import Tensor

from . import torch_internals as internals

# The entries in one bucket, which bound the temporaries. On the CPU they stay in the cache.
_CPU_BUCKET = 1 << 18
_DEVICE_BUCKET = 1 << 24


def foreach(name: str, tensors: Sequence[Tensor], *arguments: Any, **options: Any) -> Any:
    """Call a method of each tensor. An argument that is a list has one entry for each."""
    if not tensors:
        return []
    if (joint := internals.foreach_kernel(name)) is not None:
        return joint(tensors, *arguments, **options)
    columns = [each if isinstance(each, list) else [each] * len(tensors) for each in arguments]
    return [getattr(tensor, name)(*row, **options) for tensor, *row in zip(tensors, *columns)]


def buckets(
    *columns: Sequence[Tensor], whole: Sequence[bool] | None = None
) -> Iterator[tuple[list[int], list[list[Tensor]]]]:
    """Yield matching lists of views, with the place of the tensor that each view is of.

    A large tensor is split by rows, unless it is marked in `whole`.
    """
    most = _CPU_BUCKET if columns[0] and columns[0][0].is_cpu else _DEVICE_BUCKET
    places: list[int] = []
    rows: list[tuple[Tensor, ...]] = []
    filled = 0
    for place, row in enumerate(zip(*columns)):
        size, parts = row[0].numel(), [row]
        if size > most and not (whole and whole[place]):
            length = -(-len(row[0]) // -(-size // most))
            parts = list(zip(*(tensor.split(length) for tensor in row)))
        for part in parts:
            if rows and filled + part[0].numel() > most:
                yield places, [list(column) for column in zip(*rows)]
                places, rows, filled = [], [], 0
            places.append(place)
            rows.append(part)
            filled += part[0].numel()
    if rows:
        yield places, [list(column) for column in zip(*rows)]


def exchange(first: Sequence[Tensor], second: Sequence[Tensor]) -> None:
    """Swap the contents, so that views of either stay valid."""
    for _, (ones, others) in buckets(first, second):
        kept = [tensor.clone() for tensor in ones]
        foreach("copy_", ones, others)
        foreach("copy_", others, kept)
