"""The objective over all of the data."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch

from ..objectives.base import Objective, check_objective
from ..objectives.extremes import Max
from ..objectives.separable import Mean
from .batch_result import BatchReader, BatchResult, Entry, Path
from .data import batches_of
from .estimates import (
    Estimates,
    calls_behind,
    constraint_estimates,
    entry_estimates,
    holds_samples,
    joined_estimates,
    objective_estimate,
    samples_of,
    under,
)
from .group_table import GroupTable
from .merging import Passes, from_all_ranks, merged_entries, tables_of
from .tracing import Traced, untraced

Label = int | str
_MOST_ROWS = 30
_MOST_CONSTRAINTS = 10


@dataclass(frozen=True, repr=False)
class Report:
    """What `evaluate` returns. It prints as a table, with the worst group first.

    Attributes:
        value: the objective over all of the data.
        means: each group's or task's mean, by label. The three dicts are empty without either.
        counts: each group's number of samples.
        standard_errors: of each mean. It is NaN for a group of one sample, and where only the
            batches' means were seen.
        overall: the mean over all rows, or over the tasks.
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
    #: None unless the objective's pieces are groups or tasks. The labels are sorted.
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
        self, results: Sequence[BatchResult] = (), tables: Sequence[GroupTable] = ()
    ) -> None:
        self._results, self._tables = list(results), tables

    def add(self, run: Callable[[], Any]) -> Any:
        """For a loop that cannot be run again. Return the pieces that `run` gave."""
        reader = BatchReader(0, (), differentiate=not self._results)
        with torch.no_grad():
            pieces = reader.read(run)
        self._results.append(reader.result)
        return untraced(pieces).detach() if isinstance(pieces, Traced) else pieces

    def __len__(self) -> int:
        return len(self._results)

    @property
    def has_constraints(self) -> bool:
        return any(result.constraints for result in self._results)

    @property
    def has_plain_groups(self) -> bool:
        """Whether the pieces are the groups' means, and nothing else."""
        each = (list(under(result.entries, 0).values()) for result in self._results)
        return all(len(entries) == 1 and entries[0].call is not None for entries in each)

    def report(self, objective: Objective) -> Report:
        return self.measure(objective).report

    def measure(self, objective: Objective) -> Measurement:
        results = self._results
        calls = min((len(result.calls) for result in results), default=0)
        tables = self._tables or tables_of(results, calls)
        # One scalar from each batch is the batch's mean, unless that leaves a risk nothing to do.
        takes_mean = isinstance(objective, (Max, Mean)) and all(r.rows for r in results)
        entries = merged_entries(results, tables, not (takes_mean or self.has_constraints))
        own = under(entries, 0)
        if not any(len(samples_of(entry)[0]) for entry in own.values()):
            raise ValueError("there is nothing to evaluate: the data is empty, or has no weight.")
        estimate = objective_estimate(objective, own, tables)
        constraints, equal = None, np.zeros(0, bool)
        if self.has_constraints:
            constraints, equal = constraint_estimates(results[0].constraints, entries, tables)
        behind = [tables[call] for entry in own.values() for call in calls_behind(entry)]
        if not behind and any(entry.is_derived for entry in own.values()):
            behind = list(tables)
        samples = [samples_of(entry) for entry in own.values() if holds_samples(entry)]
        has_samples = bool(behind or samples)
        numbers = samples if has_samples else [samples_of(entry) for entry in own.values()]
        pieces = self._tasks(own, tables) or _groups(own, tables)
        shown = pieces
        if behind and not (pieces and () not in own):
            table = max(behind, key=lambda table: len(table.labels))
            shown = Estimates(table.labels, table.means, table.errors, table.counts)
            overall = table.overall
        else:
            values, weights = map(np.concatenate, zip(*map(samples_of, own.values())))
            overall = float(np.average(values, weights=weights))
        limits = constraints.values.tolist() if constraints else []
        means, counts, errors = _by_label(shown)
        report = Report(estimate.values.item(), means, counts, errors, overall, limits)
        least = np.concatenate([*(t.values for t in behind), *(v for v, _ in numbers)]).min()
        error = estimate.errors.item()
        return Measurement(report, pieces, constraints, equal, error, float(least), has_samples)

    def _tasks(self, own: dict[Path, Entry], tables: Sequence[GroupTable]) -> Estimates | None:
        """Return the pieces if they are a list or dict of single numbers."""
        if any(len(path) != 1 or entry.values.size != 1 for path, entry in own.items()):
            return None
        parts = [entry_estimates(entry, tables) for entry in own.values()]
        tasks = joined_estimates(np.array([name for (name,) in own]), parts)
        rows = [sum(r.rows for r in self._results if (0, *path) in r.entries) for path in own]
        return replace(tasks, counts=np.where(tasks.counts, tasks.counts, rows))


def _groups(own: dict[Path, Entry], tables: Sequence[GroupTable]) -> Estimates | None:
    """Return the pieces if each is a function of its own group's mean, and no other's."""
    if len(own) != 1:
        return None
    (entry,) = own.values()
    for call in calls_behind(entry) if entry.values.ndim else ():
        labels, jacobian = tables[call].labels, entry.jacobians.get(call)
        if len(labels) == entry.values.size and (jacobian is None or _is_diagonal(jacobian)):
            return replace(entry_estimates(entry, tables), labels=labels)
    return None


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
    passes = Passes(fn, batches, distributed)
    return Collector(passes.results, passes.tables)


def over_ranks(local: Collector, distributed: Any) -> Collector:
    return Collector(from_all_ranks(local._results, distributed))
