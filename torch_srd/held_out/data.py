"""The forms that data may take: one whole batch, or many."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np
from torch import Tensor

from ..closure.chunks import Chunked


def batches_of(data: Any) -> Iterable[Any]:
    """A tuple, dict, tensor or table is one batch. Any other iterable holds batches."""
    if isinstance(data, Chunked):
        return data.chunks
    whole = isinstance(data, (tuple, Mapping, Tensor, np.ndarray)) or hasattr(data, "iloc")
    return [data] if whole or not isinstance(data, Iterable) else data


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


def rows_in(batch: Any) -> int:
    """Return the commonest length of a batch's tensors and tables, or 0 if it has none."""
    lengths = list(_lengths(batch))
    return max(lengths, key=lengths.count, default=0)


def _lengths(batch: Any) -> Iterator[int]:
    if len(getattr(batch, "shape", ())):
        yield batch.shape[0]
    elif isinstance(batch, range):
        yield len(batch)
    elif isinstance(batch, (Mapping, tuple, list)):
        for part in batch.values() if isinstance(batch, Mapping) else batch:
            yield from _lengths(part)
