"""Runs a function over batches and ranks, until its results can be merged.

A pass notes the samples of each call of `group_means`. If the function does more with the means
than return them, the next pass hands it the means over all the data, and so every batch gives the
result for the whole. If the batches then disagree, plain means are merged in the same way.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import nullcontext
from dataclasses import replace
from typing import Any

import numpy as np
import torch
import torch.distributed as dist

from .batch_result import BatchReader, BatchResult, Entry, Path
from .data import rows_in
from .group_table import GroupTable
from .tracing import PlainMeans

_NEEDS_GRAPH = re.compile(r"requires?[ _]grad")
_DIFFERENT = (
    "fn must return the same kind of result for each batch, and call group_means as often and in "
    "the same order."
)
_MIXED = (
    "fn combines group means with something else that changes from batch to batch, so its results "
    "cannot be merged. Take every mean over the rows with group_means or .mean(), and use the "
    "batch for nothing else after that; or give the data as one whole batch."
)
_ONE_PASS = (
    "fn must return the result of group_means as it is here, because the batches cannot be run "
    "again with the merged means. Give a list or a DataLoader, and not an iterator."
)


class Passes:
    """`results` holds those of all ranks' batches, and `tables` each call of `group_means`."""

    def __init__(self, fn: Callable[[Any], Any], batches: Iterable[Any], distributed: Any) -> None:
        self._fn, self._batches, self._distributed = fn, batches, distributed
        self._needs_graph = False
        self.results, self.tables = self._settle(plain_means=False)
        if len(self.results) > 1 and _may_hold_plain_means(self.results):
            results, tables = self._settle(plain_means=True)
            if results and _are_alike(results):
                self.results, self.tables = results, tables

    def _settle(self, plain_means: bool) -> tuple[list[BatchResult], list[GroupTable]]:
        """Each pass merges one more call at least."""
        tables: list[GroupTable] = []
        while True:
            results = self._pass(tables, plain_means)
            if tables and not results:
                raise ValueError(_ONE_PASS)
            is_whole = len(results) == 1 and not results[0].has_failed
            if is_whole or all(result.is_final for result in results):
                break
            if not (count := min(result.independent for result in results)):
                break
            tables += tables_of(results, count)
        if _are_alike(results):
            tables += tables_of(results, len(results[0].calls) if results else 0)
        return results, tables

    def _pass(self, tables: list[GroupTable], plain_means: bool) -> list[BatchResult]:
        results: list[BatchResult] = []
        batches = self._batches
        kept: list[Any] = []
        try:
            with torch.inference_mode(False), torch.no_grad():
                for batch in batches:
                    results.append(self._run(batch, tables, plain_means, first=not results))
                    # An iterator's batches are held on to only if they may be needed again.
                    if isinstance(batches, Iterator) and (kept or _may_run_again(results[-1])):
                        kept.append(batch)
        except Exception as error:
            # The other ranks are waiting.
            _gather(f"{type(error).__name__}: {error}", self._distributed)
            raise
        if isinstance(batches, Iterator):
            self._batches = kept if len(kept) == len(results) else _UsedUp()
        return from_all_ranks(results, self._distributed)

    def _run(
        self, batch: Any, tables: list[GroupTable], plain_means: bool, first: bool
    ) -> BatchResult:
        rows = rows_in(batch)

        def run() -> Any:
            mode = PlainMeans(rows) if plain_means else nullcontext()
            with torch.set_grad_enabled(self._needs_graph), mode:
                return self._fn(batch)

        while True:
            reader = BatchReader(rows, tables, differentiate=first)
            try:
                reader.read(run)
                return reader.result
            except (IndexError, RuntimeError, ValueError) as error:
                # Nothing else tells that fn differentiates, short of a graph for every fn.
                if not self._needs_graph and _NEEDS_GRAPH.search(str(error)):
                    self._needs_graph = True
                elif reader.result.calls:
                    # If no missing group was the cause, the next pass raises it.
                    return replace(reader.result, has_failed=True)
                else:
                    raise


class _UsedUp:
    def __iter__(self) -> Iterator[Any]:
        raise ValueError(_ONE_PASS)


def from_all_ranks(local: list[BatchResult], distributed: Any) -> list[BatchResult]:
    everyone = _gather(local, distributed)
    for rank, each in enumerate(everyone):
        if isinstance(each, str):
            raise RuntimeError(f"the evaluation failed on rank {rank}, with {each}")
    return [result for each in everyone for result in each]


def _gather(local: list[BatchResult] | str, distributed: Any) -> list[Any]:
    if distributed is False or not (dist.is_available() and dist.is_initialized()):
        return [local]
    group = None if distributed is True else distributed
    everyone: list[Any] = [None] * dist.get_world_size(group)
    dist.all_gather_object(everyone, local, group)
    return everyone


def tables_of(results: Sequence[BatchResult], count: int) -> list[GroupTable]:
    return [GroupTable([result.calls[call] for result in results]) for call in range(count)]


def merged_entries(
    results: Sequence[BatchResult], tables: Sequence[GroupTable], scalars_are_samples: bool
) -> dict[Path, Entry]:
    """Return the entries that one batch of all the rows would give, in order."""
    if not _are_alike(results):
        raise ValueError(_DIFFERENT)
    if len(results) > 1 and not all(result.is_final for result in results):
        raise ValueError(_ONE_PASS)
    merged = {}
    for path, (entries, rows) in sorted(_columns(results).items()):
        first = entries[0]
        if first.call is not None:
            merged[path] = replace(first, values=tables[first.call].means)
        elif len(entries) == 1:
            merged[path] = first
        elif first.is_derived:
            if not _agree(entries):
                raise ValueError(_MIXED)
            merged[path] = first
        elif _are_scalars(entries, rows) and not (scalars_are_samples and path == (0,)):
            mean = np.average(
                [e.values.item() for e in entries], weights=rows if all(rows) else None
            )
            merged[path] = Entry(np.full(first.values.shape, mean))
        elif _ignore_rows(entries, rows) and _agree(entries):
            # Such as a limit on the parameters.
            merged[path] = first
        else:
            merged[path] = _concatenated(entries)
    return merged


def _columns(results: Sequence[BatchResult]) -> dict[Path, tuple[list[Entry], list[int]]]:
    """Return the batches' entries at each path, with their numbers of rows."""
    columns: dict[Path, tuple[list[Entry], list[int]]] = {}
    for result in results:
        for path, entry in result.entries.items():
            entries, rows = columns.setdefault(path, ([], []))
            entries.append(entry)
            rows.append(result.rows)
    return columns


def _are_alike(results: Sequence[BatchResult]) -> bool:
    """A named loss may be missing from a batch."""

    def kind(result: BatchResult) -> object:
        fixed = [(p, e) for p, e in result.entries.items() if p[0] or not result.is_named]
        entries = tuple((path, entry.call, entry.is_derived) for path, entry in fixed)
        return result.has_failed, result.is_named, len(result.calls), entries

    return len(set(map(kind, results))) <= 1 and not any(result.has_failed for result in results)


def _may_run_again(result: BatchResult) -> bool:
    return not result.is_final or _may_hold_plain_means([result])


def _may_hold_plain_means(results: Sequence[BatchResult]) -> bool:
    """Whether an entry may be more than a mean of its batch's rows, but computed from some."""
    if len({tuple(result.entries) for result in results}) > 1:
        return False
    for path, (entries, rows) in _columns(results).items():
        if entries[0].call is not None or (len(entries) > 1 and _agree(entries)):
            continue
        if entries[0].is_derived:
            return True
        if _are_scalars(entries, rows):
            # A task's loss is a mean as it is, but is NaN where a batch has no row for it.
            is_task = path[0] == 0 and len(path) > 1
            if not is_task or any(np.isnan(entry.values).any() for entry in entries):
                return True
        elif _ignore_rows(entries, rows):
            return True
    return False


def _agree(entries: Sequence[Entry]) -> bool:
    first = entries[0]
    return all(
        entry.values.shape == first.values.shape
        and np.allclose(entry.values, first.values, rtol=1e-7, atol=0, equal_nan=True)
        and np.array_equal(entry.weights, first.weights)  # type: ignore[arg-type]
        for entry in entries[1:]
    )


def _are_scalars(entries: Sequence[Entry], rows: Sequence[int]) -> bool:
    """A batch of one row may have its sample squeezed, so all must be."""
    if any(entry.values.size != 1 or entry.weights is not None for entry in entries):
        return False
    return max(rows) > 1 or all(entry.values.ndim == 0 for entry in entries)


def _ignore_rows(entries: Sequence[Entry], rows: Sequence[int]) -> bool:
    """Whether the entries have one shape, which does not hold a number for each row."""
    shape = entries[0].values.shape
    if not all(rows) or any(entry.values.shape != shape for entry in entries):
        return False
    return len(set(rows)) > 1 or entries[0].values.size % rows[0] != 0


def _concatenated(entries: Sequence[Entry]) -> Entry:
    """Rows stay rows, as `SumOfMax` needs, unless their lengths differ."""
    values = np.concatenate([entry.values.ravel() for entry in entries])
    shapes = [entry.values.shape for entry in entries]
    if len({each[1:] for each in shapes}) == 1:
        values = values.reshape(sum(each[0] if each else 1 for each in shapes), *shapes[0][1:])
    if all(entry.weights is None for entry in entries):
        return Entry(values)
    weights = [np.ones(e.values.size) if e.weights is None else e.weights for e in entries]
    return Entry(values, np.concatenate(weights))
