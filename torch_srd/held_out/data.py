"""The forms that data may take: one whole batch, or many."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from torch import Tensor
from torch.overrides import TorchFunctionMode

from ..closure.chunks import Chunked, rows_in

# A tensor this short may be a batch of stacked columns.
_MOST_COLUMNS = 8
_ONE_BATCH = (
    "the data is a list of like tensors, so each was taken for a batch, but fn takes it for "
    "several columns. If the list is one whole batch, as a DataLoader yields it, pass tuple(batch)."
)


@dataclass(frozen=True)
class Chunks:
    """The batches of a `Chunked`, where one number from each is one piece."""

    chunks: Iterable[Any]

    def __iter__(self) -> Iterator[Any]:
        return iter(self.chunks)


def batches_of(data: Any) -> Iterable[Any]:
    """A tuple, dict, tensor, table or list of columns is one batch. Other iterables hold many."""
    if isinstance(data, Chunked):
        return Chunks(data.chunks)
    whole = isinstance(data, (tuple, Mapping, Tensor, np.ndarray)) or hasattr(data, "iloc")
    return [data] if whole or _is_columns(data) or not isinstance(data, Iterable) else data


def _is_columns(data: Any) -> bool:
    """Whether it is one batch as a `DataLoader` yields it: unlike columns of one length."""
    if not isinstance(data, list):
        return False
    kinds = set(map(_column_kind, data))
    lengths = {rows_in(column) or len(column) for column in data} if None not in kinds else set()
    return len(kinds) > 1 and len(lengths) == 1


def _column_kind(column: Any) -> object:
    """Return what batches of one source would share, or None for what is no column."""
    if isinstance(column, (Tensor, np.ndarray)):
        return (column.dtype, column.ndim) if column.ndim else None
    if isinstance(column, (tuple, list)) and column and isinstance(column[0], str):
        return str
    return Mapping if isinstance(column, Mapping) else None


def guarded(fn: Callable[[Any], Any], batches: Iterable[Any]) -> Callable[[Any], Any]:
    """Like tensors in a list are batches. Make `fn` raise if it takes one for a whole batch."""
    is_tensors = isinstance(batches, list) and all(_is_long(batch) for batch in batches)
    if not (is_tensors and len({len(batch) for batch in batches}) == 1):
        return fn
    count, is_checked = len(list(batches)), False

    def checking(batch: Any) -> Any:
        nonlocal is_checked
        if is_checked:
            return fn(batch)
        try:
            with _Uses(batch) as uses:
                result = fn(batch)
        except (IndexError, RuntimeError, TypeError, ValueError) as error:
            if uses.is_unpacked or uses.takes_columns(count):
                raise TypeError(f"{_ONE_BATCH} On the first, fn raised: {error}") from error
            raise
        if uses.takes_columns(count) and not uses.is_unpacked:
            raise TypeError(_ONE_BATCH)
        is_checked = True
        return result

    return checking


def _is_long(batch: Any) -> bool:
    return isinstance(batch, Tensor) and rows_in(batch) > _MOST_COLUMNS


class _Uses(TorchFunctionMode):
    """Notes what is done with one tensor."""

    def __init__(self, batch: Tensor) -> None:
        super().__init__()
        self._batch, self.is_unpacked, self._is_used_whole = batch, False, False
        self._indices: set[int] = set()

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        if any(each is self._batch for each in args):
            if func is Tensor.__getitem__ and isinstance(args[1], int):
                self._indices.add(args[1])
            elif func is Tensor.unbind:
                self.is_unpacked = True
            else:
                self._is_used_whole |= isinstance(result, Tensor)
        return result

    def takes_columns(self, count: int) -> bool:
        """Whether it was only indexed, and as a list of `count` columns would be."""
        few = all(-count <= index < count for index in self._indices)
        return few and 0 < len(self._indices) <= _MOST_COLUMNS and not self._is_used_whole


def reusable_batches(name: str, data: Any) -> Iterable[Any]:
    if data is None:
        raise TypeError(
            f"{name} is None. Give a tuple or dict, or a list or DataLoader of batches."
        )
    if isinstance(data, Iterator):
        raise TypeError(
            f"{name} must be re-iterable, such as a list or a DataLoader, but a "
            f"{type(data).__name__} is used up after one pass."
        )
    return batches_of(data)


def is_one_batch(batches: Iterable[Any]) -> bool:
    """A loader does not count, because it may shuffle or augment its one batch."""
    return isinstance(batches, list) and len(batches) == 1
