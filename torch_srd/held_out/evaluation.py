"""The objective over all of the data."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor

from ..objectives.base import Objective, check_objective
from ..objectives.extremes import Max
from ..pieces.groups import GroupSamples, group_context
from ..pieces.join import Part, join
from ..pieces.labels import distinct, joined
from ..pieces.layout import Layout, flatten_result
from ..pieces.masks import sample_weights
from ..pieces.wrappers import Constrained, Weighted, WithJacobian
from ..tensors import to_array
from .data import batches_of

Label = int | str
_MOST_ROWS = 30
_UNMERGEABLE = (
    "over several batches or ranks, fn must return the result of group_means as it is, so that the "
    "groups can be merged. Apply any weights or functions to the samples' losses instead."
)


@dataclass(frozen=True, repr=False)
class Report:
    """What `evaluate` returns. It prints as a table, with the worst group first.

    Attributes:
        value: the objective over all of the data.
        means: each group's mean, by label. The three dicts are empty without `group_means`.
        counts: each group's number of samples.
        standard_errors: of each mean. It is NaN for a group of one sample.
    """

    value: float
    means: dict[Label, float] = field(default_factory=dict)
    counts: dict[Label, int] = field(default_factory=dict)
    standard_errors: dict[Label, float] = field(default_factory=dict)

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
        return "\n".join([*lines, f"objective: {self.value:.4g}"])


def evaluate(fn: Callable[[Any], Any], data: Any, objective: Objective | None = None) -> Report:
    """Return the objective over all of `data`, which is not the mean of its batches' objectives.

    It takes no gradients, and leaves the model's mode to you. Under `torch.distributed` it covers
    all ranks' data, so each must call it.

    Args:
        fn: takes a batch and returns its pieces, as for `Chunked`. The samples' numbers may be
            anything, such as whether each is an error. Constraints are left out.
        data: one batch, as a tuple or dict; or a list, `DataLoader` or other iterable of batches.
        objective: the default is `Max()`.
    """
    objective = Max() if objective is None else check_objective(objective)
    return collect(fn, batches_of(data), distributed=True).report(objective)


@dataclass(frozen=True)
class _Entry:
    """One tensor of a batch's result, on the host. For group means, the samples behind them."""

    values: np.ndarray
    weights: np.ndarray | None = None
    labels: np.ndarray | None = None

    @staticmethod
    def of(entry: Any) -> _Entry:
        if isinstance(entry, GroupSamples):
            return _Entry(entry.values, entry.weights, entry.labels)
        if isinstance(entry, Weighted):
            values = _Entry.of(entry.pieces).values
            return _Entry(values, sample_weights(entry.weights, values.shape))
        tensor = entry if isinstance(entry, Tensor) else flatten_result(entry)[0]
        return _Entry(to_array(tensor).copy())

    @property
    def part(self) -> Part:
        return Part(self.values.ravel(), Layout.of_samples(self.values.size, self.weights))


class Collector:
    """Keeps the results of batch after batch."""

    def __init__(self) -> None:
        self._results: list[list[_Entry]] = []
        self._is_list = self.has_constraints = False
        #: Those of a call of `group_means` whose result was not returned as it is.
        self._hidden: GroupSamples | None = None

    def add(self, run: Callable[[], Any]) -> Any:
        """Return the pieces that `run` gave."""
        calls: list[tuple[GroupSamples, Tensor]] = []
        with group_context(listener=lambda *call: calls.append(call)), torch.no_grad():
            result = run()
        returns_all = not isinstance(result, (Constrained, WithJacobian))
        while isinstance(result, (Constrained, WithJacobian)):
            self.has_constraints |= isinstance(result, Constrained)
            result = result.pieces
        self._is_list = isinstance(result, (list, tuple))
        entries = result if self._is_list else [result]
        parts = [_Entry.of(next((s for s, means in calls if means is e), e)) for e in entries]
        unused = [samples for samples, means in calls if not any(means is e for e in entries)]
        grouped = len(unused) < len(calls)
        if unused and (returns_all or (not grouped and _may_be_means(parts, unused))):
            self._hidden = unused[0]
        self._results.append(parts)
        return result

    def extend(self, other: Collector) -> None:
        self._results += other._results
        self.has_constraints |= other.has_constraints
        self._is_list, self._hidden = self._is_list or other._is_list, self._hidden or other._hidden

    def __len__(self) -> int:
        return len(self._results)

    @property
    def has_plain_groups(self) -> bool:
        """Whether the pieces are the groups' means, and nothing else."""
        return all(len(r) == 1 and r[0].labels is not None for r in self._results)

    def report(self, objective: Objective) -> Report:
        if self._hidden is not None and len(self._results) > 1:
            raise ValueError(_UNMERGEABLE)
        if len({tuple(p.labels is None for p in r) for r in self._results}) > 1:
            raise ValueError("fn must return the same kind of result for each batch.")
        pieces: list[Any] = []
        tables = []
        for column in zip(*self._results):
            if column[0].labels is not None:
                tables.append(_group_table(column))
                pieces.append(torch.tensor(list(tables[-1][0].values()), dtype=torch.float64))
            else:
                pieces.append(_concatenated(column))
        if not pieces or not len(flatten_result(pieces)[0]):
            raise ValueError("there is nothing to evaluate: the data is empty, or has no weight.")
        tables += [_group_table([_Entry.of(self._hidden)])] if self._hidden else []
        value = float(objective(pieces if self._is_list else pieces[0]))
        return Report(value, *(tables[0] if tables else ()))


def collect(fn: Callable[[Any], Any], batches: Iterable[Any], distributed: Any) -> Collector:
    if not callable(fn):
        raise TypeError(f"fn must be a function of one batch, got {type(fn).__name__}.")
    collector = Collector()
    try:
        for batch in batches:
            collector.add(lambda batch=batch: fn(batch))  # type: ignore[misc]
    except Exception as error:
        # The other ranks are waiting.
        _from_all_ranks(f"{type(error).__name__}: {error}", distributed)
        raise
    return over_ranks(collector, distributed)


def over_ranks(local: Collector, distributed: Any) -> Collector:
    total = Collector()
    for rank, each in enumerate(_from_all_ranks(local, distributed)):
        if isinstance(each, str):
            raise RuntimeError(f"the evaluation failed on rank {rank}, with {each}")
        total.extend(each)
    return total


def _from_all_ranks(local: Collector | str, distributed: Any) -> list[Any]:
    if distributed is False or not (dist.is_available() and dist.is_initialized()):
        return [local]
    group = None if distributed is True else distributed
    everyone: list[Any] = [None] * dist.get_world_size(group)
    dist.all_gather_object(everyone, local, group)
    return everyone


def _may_be_means(parts: list[_Entry], calls: list[GroupSamples]) -> bool:
    """Beside constraints, which have group means of their own, only the size can tell."""
    sizes = {len(np.unique(samples.labels)) for samples in calls if len(samples.labels) > 1}
    samples = {len(each.labels) for each in calls}
    return any(p.weights is None and p.values.size in sizes - samples for p in parts)


def _concatenated(column: Sequence[_Entry]) -> Tensor | Weighted:
    """Rows stay rows, as `SumOfMax` needs, unless their lengths differ."""
    whole, shapes = join([entry.part for entry in column]), [e.values.shape for e in column]
    if len(shapes) == 1:
        shape = shapes[0]
    elif len({each[1:] for each in shapes}) == 1:
        shape = sum(each[0] if each else 1 for each in shapes), *shapes[0][1:]
    else:
        shape = whole.values.shape
    pieces = torch.from_numpy(whole.values.reshape(shape))
    weighted = whole.layout.is_weighted
    return Weighted(pieces, whole.layout.sample_weights.reshape(shape)) if weighted else pieces


def _group_table(column: Sequence[_Entry]) -> list[dict[Label, Any]]:
    """Return the means, the counts and the standard errors, which need the samples themselves."""
    labels, index, counts = distinct(joined([e.labels for e in column if e.labels is not None]))
    whole = join([entry.part for entry in column])
    values, weights = whole.values, whole.layout.sample_weights
    fractions = weights / np.bincount(index, weights, len(labels))[index]
    with np.errstate(divide="ignore", invalid="ignore"):
        means = np.bincount(index, fractions * values, len(labels))
        squares = np.bincount(index, (fractions * (values - means[index])) ** 2, len(labels))
        errors = np.sqrt(squares * counts / (counts - 1))
    return [dict(zip(labels.tolist(), each.tolist())) for each in (means, counts, errors)]
