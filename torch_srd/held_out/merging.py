"""Runs a function over batches and ranks, until its results can be merged.

A pass notes the samples of each call of `group_means`. If the function does more with the means
than return them, the next pass hands it the means over all the data, and so every batch gives the
result for the whole. If the batches then disagree, plain means are merged in the same way.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
import torch.distributed as dist

from ..closure.chunks import rows_in
from .batch_result import BatchReader, BatchResult, Entry, Path
from .data import Chunks
from .group_table import GroupTable

Merged = tuple[list[BatchResult], list[GroupTable]]
_NEEDS_GRAPH = re.compile(r"requires?[ _]grad")
_DIFFERENT = (
    "fn must return the same kind of result for each batch, and call group_means as often and in "
    "the same order."
)
_MIXED = (
    "fn's result cannot be merged over batches or ranks, because it depends on the rows by more "
    "than their means. Reduce the rows with group_means or .mean() alone, or return a number for "
    "each row, as in AtMost(Max(), losses, limit); or give the data as one whole batch."
)
_ONE_PASS = (
    "fn must return the result of group_means as it is here, because the batches cannot be run "
    "again with the merged means. Give a list or a DataLoader, and not an iterator."
)


class Passes:
    """`first` and `results` are of the first and last pass, and `tables` of each merged call."""

    def __init__(self, fn: Callable[[Any], Any], batches: Iterable[Any], distributed: Any) -> None:
        self._fn, self._batches, self._distributed = fn, batches, distributed
        self._needs_graph = self._has_batches = False
        self.first = self._pass([], plain_means=False)
        are_pieces = isinstance(batches, Chunks) and has_lone_scalars(self.first)
        self.results, self.tables = (self.first, []) if are_pieces else self._merge(self.first)

    def _merge(self, first: list[BatchResult]) -> Merged:
        has_plain_means = len(first) > 1 and _may_hold_plain_means(first)
        if has_plain_means and _are_alike((merged := self._with_plain_means())[0]):
            return merged
        merged = self._settle(first, plain_means=False)
        derived = (each for each, _ in _columns(merged[0]).values() if each[0].is_derived)
        is_right = all(map(_agree, derived)) and not _may_hold_plain_means(merged[0])
        if has_plain_means or is_right or len(first) == 1:
            return merged
        return again if _are_alike((again := self._with_plain_means())[0]) else merged

    def _with_plain_means(self) -> Merged:
        return self._settle(self._pass([], plain_means=True), plain_means=True)

    def _settle(self, results: list[BatchResult], plain_means: bool) -> Merged:
        """Go on from a first pass. Each further one has merged one more call at least."""
        tables: list[GroupTable] = []
        while True:
            is_whole = len(results) == 1 and not results[0].has_failed
            if is_whole or all(result.is_final for result in results):
                break
            if not (count := min(result.independent for result in results)):
                break
            tables += tables_of(results, len(tables), count)
            results = self._pass(tables, plain_means)
        if _are_alike(results):
            tables += tables_of(results, len(tables))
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
            if self._has_batches and not results:
                raise ValueError(_ONE_PASS)
            self._has_batches = bool(results)
        except Exception as error:
            # The other ranks are waiting.
            _gather(f"{type(error).__name__}: {error}", self._distributed)
            raise
        if isinstance(batches, Iterator):
            self._batches = kept if len(kept) == len(results) else []
        return from_all_ranks(results, self._distributed)

    def _run(
        self, batch: Any, tables: list[GroupTable], plain_means: bool, first: bool
    ) -> BatchResult:
        def run() -> Any:
            with torch.set_grad_enabled(self._needs_graph):
                return self._fn(batch)

        while True:
            reader = BatchReader(rows_in(batch), tables, differentiate=first)
            try:
                reader.read(run, plain_means)
                return reader.result
            except (AssertionError, LookupError, RuntimeError, ValueError) as error:
                # Nothing else tells that fn differentiates, short of a graph for every fn.
                if not self._needs_graph and _NEEDS_GRAPH.search(str(error)):
                    self._needs_graph = True
                elif reader.result.calls:
                    # If no missing group was the cause, the next pass raises it.
                    return replace(reader.result, has_failed=True)
                else:
                    raise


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


def tables_of(
    results: Sequence[BatchResult], start: int, count: int | None = None
) -> list[GroupTable]:
    """Merge the calls that are not yet merged, or the first few. There are `start` before them."""
    calls = list(zip(*(result.calls for result in results)))[:count]
    return [
        GroupTable(batches, is_plain=call in results[0].plain_calls)
        for call, batches in enumerate(calls, start)
    ]


def merged_entries(
    results: Sequence[BatchResult], tables: Sequence[GroupTable]
) -> dict[Path, Entry]:
    """Return the entries that one batch of all the rows would give, in order."""
    if not _are_alike(results):
        raise ValueError(_DIFFERENT)
    if len(results) > 1 and not all(result.is_final for result in results):
        raise ValueError(_ONE_PASS)
    columns = sorted(_columns(results).items())
    return {path: _merged_entry(path, *column, results, tables) for path, column in columns}


def _merged_entry(
    path: Path,
    entries: Sequence[Entry],
    rows: Sequence[int],
    results: Sequence[BatchResult],
    tables: Sequence[GroupTable],
) -> Entry:
    first = entries[0]
    if first.call is not None:
        return replace(first, values=tables[first.call].means)
    if len(entries) == 1:
        return first
    are_scalars = _are_scalars(entries, rows)
    if are_scalars and _is_task(path) and not first.is_derived:
        weights = rows if all(rows) else None
        mean = np.average([entry.values.item() for entry in entries], weights=weights)
        return Entry(np.full(first.values.shape, mean))
    is_summary = are_scalars and not has_lone_scalars(results)
    is_fixed = _ignore_rows(entries, rows)
    is_constraint = len(path) == 1 and path[0] > 0
    # A function of merged means, or of the parameters alone, counts once.
    if (first.is_derived or is_summary or is_fixed or is_constraint) and _agree(entries):
        return first
    follows_rows = all(entry.values.shape[:1] == (count,) for entry, count in zip(entries, rows))
    has_means = first.is_derived or (is_fixed and results[0].has_lost_means)
    if is_summary or (has_means and not follows_rows):
        raise ValueError(_MIXED)
    return _concatenated(entries)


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


def has_lone_scalars(results: Sequence[BatchResult]) -> bool:
    """Whether several batches each gave one number, and nothing else, without any group means."""
    columns = _columns(results)
    if len(results) < 2 or set(columns) != {(0,)} or any(r.has_lost_means for r in results):
        return False
    entries, rows = columns[0,]
    return _are_scalars(entries, rows) and all(e.call is None and not e.is_derived for e in entries)


def _is_task(path: Path) -> bool:
    """Whether it is in a list or dict of the objective's pieces, or of an `AtMost`'s."""
    return len(path) > (2 if path[0] else 1)


def _may_run_again(result: BatchResult) -> bool:
    return not result.is_final or _may_hold_plain_means([result])


def _may_hold_plain_means(results: Sequence[BatchResult]) -> bool:
    """Whether an entry may be more than a mean of its batch's rows, but computed from some."""
    if len({tuple(result.entries) for result in results if not result.has_failed}) > 1:
        return False
    for path, (entries, rows) in _columns(results).items():
        is_plain = entries[0].call is None and not entries[0].is_derived
        if not is_plain or (len(entries) > 1 and _agree(entries)):
            continue
        if _are_scalars(entries, rows):
            # A task's loss is a mean as it is, but is NaN where a batch has no row for it.
            if not _is_task(path) or any(np.isnan(entry.values).any() for entry in entries):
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
