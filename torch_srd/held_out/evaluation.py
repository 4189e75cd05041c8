"""The objective over all of the data."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch

from ..objectives.base import Objective, check_objective
from ..objectives.extremes import Max
from ..objectives.separable import Mean
from .batch_result import BatchReader, BatchResult, Entry, Path
from .data import Chunks, batches_of, guarded
from .estimates import (
    Estimates,
    constraint_estimates,
    entry_estimates,
    groups_behind,
    holds_samples,
    joined_estimates,
    objective_estimate,
    objective_value,
    samples_of,
    under,
)
from .group_table import GroupTable
from .merging import Passes, from_all_ranks, has_lone_scalars, merged_entries, tables_of
from .tracing import Traced, untraced

Label = int | str
_MOST_ROWS = 30
_MOST_CONSTRAINTS = 10
_BATCHES_AS_PIECES = (
    "fn returns one number for each batch, and it is not a mean of the rows, so the value is that "
    "of the worst batch. For an objective over all rows, return a number for each row."
)


@dataclass(frozen=True, repr=False)
class Report:
    """What `evaluate` returns. It prints as a table, with the worst group first.

    Attributes:
        value: the objective over all of the data.
        means: each group's or task's mean, by label. The three dicts are empty without either.
        counts: each group's number of samples.
        standard_errors: of each mean. It is NaN for a group of one sample, and where only the
            batches' means were seen.
        overall: the mean over all rows, but for any that are in no group; or over the tasks.
        constraints: the inequalities and then the equalities, as in `info.multipliers`.
    """

    value: float
    means: dict[Label, float] = field(default_factory=dict)
    counts: dict[Label, int] = field(default_factory=dict)
    standard_errors: dict[Label, float] = field(default_factory=dict)
    overall: float = math.nan
    constraints: list[float] = field(default_factory=list)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"overall": math.nan, "constraints": []} | state)

    def to_pandas(self) -> Any:
        """Return a DataFrame of `mean`, `standard_error` and `count`, with a row for each group."""
        try:
            import pandas as pd  # type: ignore[import-untyped]
        except ImportError as error:
            raise ImportError("to_pandas needs pandas: pip install pandas") from error

        columns = {"mean": self.means, "standard_error": self.standard_errors, "count": self.counts}
        return pd.DataFrame(columns).rename_axis("group")

    def __repr__(self) -> str:
        worst_first = sorted(self.means, key=lambda g: -np.nan_to_num(self.means[g], nan=math.inf))
        shown = worst_first[:_MOST_ROWS]
        width = max(len(str(label)) for label in ["group", *shown])
        lines = [f"{'group':<{width}}  {'mean':>9}  {'std. error':>10}  {'count':>7}"] * bool(shown)
        for label in shown:
            mean, error, count = self.means[label], self.standard_errors[label], self.counts[label]
            lines.append(f"{label!s:<{width}}  {mean:>9.4g}  {error:>10.2g}  {count:>7}")
        if hidden := len(worst_first) - len(shown):
            lines.append(f"and {hidden} better groups")
        if self.constraints:
            values = [f"{value:.4g}" for value in self.constraints[:_MOST_CONSTRAINTS]]
            more = ["..."] * (len(self.constraints) > len(values))
            lines.append(f"constraints: {', '.join(values + more)}")
        return "\n".join([*lines, f"objective: {self.value:.4g}"])


def evaluate(fn: Callable[[Any], Any], data: Any, objective: Objective | None = None) -> Report:
    """Return the objective over all of `data`, which is not the mean of its batches' objectives.

    It keeps no gradients, and leaves the model's mode to you. Under `torch.distributed` it covers
    all ranks' data, so each must call it.

    Args:
        fn: takes a batch and returns what a closure would: a number for each sample, any function
            of `group_means`, a list or dict of task losses, or a `Constrained`. The samples'
            numbers may be anything, such as whether each is an error.
        data: one batch, as a tuple or dict; or a list, `DataLoader` or other iterable of batches.
        objective: the default is `Max()`.
    """
    objective = Max() if objective is None else check_objective(objective)
    return collect(fn, batches_of(data), distributed=True).report(objective)


@dataclass(frozen=True)
class Measurement:
    """A report, with what a tuner needs beyond it."""

    report: Report
    #: None unless the objective's pieces are groups or tasks. They are in the pieces' order.
    pieces: Estimates | None
    constraints: Estimates | None
    #: Which constraints are equalities.
    equal: np.ndarray
    #: The standard error of `report.value`, NaN if unknown.
    error: float
    #: The least sample behind the objective's pieces, or without `has_samples` the least piece.
    least: float
    has_samples: bool


class Collector:
    """The results of batch after batch."""

    def __init__(
        self,
        results: Sequence[BatchResult] = (),
        tables: Sequence[GroupTable] = (),
        scalars: Sequence[BatchResult] = (),
    ) -> None:
        """`scalars` are each batch's own, where its result is one number that may be a mean."""
        self._results, self._tables, self._scalars = list(results), tables, scalars

    def add(self, run: Callable[[], Any]) -> Any:
        """For a loop that cannot be run again. Return the pieces that `run` gave."""
        reader = BatchReader(0, (), differentiate=not self._results)
        with torch.no_grad():
            pieces = reader.read(run)
        self._results.append(reader.result)
        return untraced(pieces).detach() if isinstance(pieces, Traced) else pieces

    def __len__(self) -> int:
        return len(self._results)

    def report(self, objective: Objective) -> Report:
        return self._merged(objective).report(objective)

    def measure(self, objective: Objective) -> Measurement:
        merged = self._merged(objective)
        return Measurement(
            merged.report(objective),
            merged.tasks or merged.groups,
            *merged.constraints,
            objective_estimate(objective, merged.own, merged.tables).errors.item(),
            *merged.least,
        )

    def _merged(self, objective: Objective) -> _Merged:
        results, tables = self._results, self._tables
        # The mean of the batches' numbers would leave a risk nothing to do.
        if self._scalars and not isinstance(objective, (Max, Mean)):
            results, tables = list(self._scalars), ()
        tables = tables or tables_of(results, 0)
        if self._scalars and isinstance(objective, Max) and has_lone_scalars(results):
            warnings.warn(_BATCHES_AS_PIECES, stacklevel=4)
        return _Merged(results, merged_entries(results, tables), tables)


class _Merged:
    """The result that one batch of all the rows would give."""

    def __init__(
        self,
        results: Sequence[BatchResult],
        entries: dict[Path, Entry],
        tables: Sequence[GroupTable],
    ) -> None:
        self._results, self._entries, self.tables = results, entries, tables
        #: The objective's entries.
        self.own = under(entries, 0)
        if not any(len(samples_of(entry)[0]) for entry in self.own.values()):
            raise ValueError("there is nothing to evaluate: the data is empty, or has no weight.")

    def report(self, objective: Objective) -> Report:
        shown = self.tasks
        if self._behind and not shown:
            table = max(self._behind, key=lambda table: len(table.labels))
            shown = Estimates(table.labels, table.means, table.errors, table.counts)
            overall = table.overall
        else:
            values, weights = map(np.concatenate, zip(*map(samples_of, self.own.values())))
            overall = float(np.average(values, weights=weights))
        means, counts, errors = _by_label(shown)
        constraints, _ = self.constraints
        limits = constraints.values.tolist() if constraints else []
        return Report(objective_value(objective, self.own), means, counts, errors, overall, limits)

    @cached_property
    def constraints(self) -> tuple[Estimates | None, np.ndarray]:
        if constraints := self._results[0].constraints:
            return constraint_estimates(constraints, self._entries, self.tables)
        return None, np.zeros(0, bool)

    @cached_property
    def tasks(self) -> Estimates | None:
        """The pieces, if they are a list or dict of single numbers."""
        own = self.own
        for path, entry in own.items():
            if len(path) != 1 or entry.values.size != 1 or entry.call is not None:
                return None
        parts = [entry_estimates(entry, self.tables) for entry in own.values()]
        tasks = joined_estimates(np.array([name for (name,) in own]), parts)
        rows = [sum(r.rows for r in self._results if (0, *path) in r.entries) for path in own]
        return replace(tasks, counts=np.where(tasks.counts, tasks.counts, rows))

    @property
    def groups(self) -> Estimates | None:
        """The pieces, if each is a function of its own group's mean and of no other's."""
        entry, *others = self.own.values()
        for call in groups_behind(entry, self.tables) if entry.values.ndim and not others else ():
            labels, jacobian = self.tables[call].labels, entry.jacobians.get(call)
            if len(labels) == entry.values.size and (jacobian is None or _is_diagonal(jacobian)):
                return replace(entry_estimates(entry, self.tables), labels=labels)
        return None

    @property
    def least(self) -> tuple[float, bool]:
        """The least sample, and True; or if none are seen, the least piece."""
        samples = [samples_of(entry)[0] for entry in self.own.values() if holds_samples(entry)]
        samples += [table.judged_values for table in self._behind]
        numbers = samples or [samples_of(entry)[0] for entry in self.own.values()]
        return float(np.concatenate(numbers).min()), bool(samples)

    @cached_property
    def _behind(self) -> list[GroupTable]:
        """The groups that the pieces are made from. Where that cannot be told, all may be."""
        entries = self.own.values()
        if any(entry.is_derived and not entry.jacobians for entry in entries):
            return [table for table in self.tables if not table.is_plain]
        return [self.tables[c] for entry in entries for c in groups_behind(entry, self.tables)]


def _by_label(groups: Estimates | None) -> tuple[dict[Label, Any], ...]:
    """Return the means, the counts and the standard errors."""
    if groups is None:
        return {}, {}, {}
    columns = groups.values, groups.counts, groups.errors
    return tuple(dict(zip(groups.labels.tolist(), each.tolist())) for each in columns)


def _is_diagonal(matrix: np.ndarray) -> bool:
    return np.count_nonzero(matrix) == np.count_nonzero(matrix.diagonal())


def collect(fn: Callable[[Any], Any], batches: Iterable[Any], distributed: Any) -> Collector:
    if not callable(fn):
        raise TypeError(f"fn must be a function of one batch, got {type(fn).__name__}.")
    passes = Passes(guarded(fn, batches), batches, distributed)
    may_be_means = has_lone_scalars(passes.first) and not isinstance(batches, Chunks)
    return Collector(passes.results, passes.tables, passes.first if may_be_means else ())


def over_ranks(local: Collector, distributed: Any) -> Collector:
    return Collector(from_all_ranks(local._results, distributed))
