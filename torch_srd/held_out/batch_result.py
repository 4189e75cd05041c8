"""What a function gave for one batch, copied to the host."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..objectives.at_most import AtMost
from ..objectives.base import Objective
from ..pieces.groups import GroupSamples, GroupSums, group_context, group_means
from ..pieces.layout import as_given, constraint_vector, flatten_result, named_losses
from ..pieces.masks import sample_weights
from ..pieces.wrappers import Constrained, Weighted, WithJacobian
from ..tensors import as_tensor, to_array, to_tensor
from .group_table import GroupTable
from .tracing import PlainMeans, Traced, jacobians, traced, untraced

#: Where an entry stood: its section (0 for the pieces, then each constraint), then keys or indices.
Path = tuple[Any, ...]
#: In the section of an `AtMost`, the keys of its two parts.
INSIDE, LIMIT = 0, 1


@dataclass(frozen=True)
class Entry:
    """One tensor of a result."""

    values: np.ndarray
    weights: np.ndarray | None = None
    #: Which call of `group_means` gave it, if it was returned as it is.
    call: int | None = None
    #: Whether it was computed from group means, and its Jacobian by each such call, if known.
    is_derived: bool = False
    jacobians: dict[int, np.ndarray] = field(default_factory=dict)


@dataclass(frozen=True)
class Constraint:
    is_equality: bool
    #: That of an `AtMost`.
    objective: Objective | None = None


@dataclass
class BatchResult:
    #: How many rows the batch has, or 0 if that cannot be told.
    rows: int = 0
    entries: dict[Path, Entry] = field(default_factory=dict)
    is_named: bool = False
    constraints: list[Constraint] = field(default_factory=list)
    #: The samples of each call of `group_means` that was not yet merged.
    calls: list[GroupSamples] = field(default_factory=list)
    #: How many of those came before the first that may depend on this batch's own means.
    independent: int = 0
    #: Which of all the calls stand for plain means, and have no groups of the user's.
    plain_calls: set[int] = field(default_factory=set)
    #: Whether the function raised, perhaps for want of a group that other batches have.
    has_failed: bool = False
    #: Whether means may have gone into the result without a trace.
    has_lost_means: bool = False

    @property
    def is_final(self) -> bool:
        """Whether the merged means would change nothing but the entries that are those means."""
        derived = any(entry.is_derived for entry in self.entries.values())
        unsure = self.has_failed or self.has_lost_means or self.independent < len(self.calls)
        return not (self.calls and (derived or unsure))


class BatchReader:
    """Runs a function once. Its first calls of `group_means` return the means in `merged`."""

    def __init__(self, rows: int, merged: Sequence[GroupTable], differentiate: bool) -> None:
        self.result = BatchResult(rows)
        self._merged, self._differentiate = merged, differentiate
        self._means: list[Tensor] = []
        self._leaves: list[Tensor] = []
        self._originals: list[Tensor] = []
        self._reads = Traced.reads

    def read(self, run: Callable[[], Any], plain_means: bool = False) -> Any:
        """Fill in `result`, and return the pieces."""
        mode = PlainMeans(self.result.rows, self._plain_means) if plain_means else nullcontext()
        with group_context(means=self._group_means, listener=self._listen), mode:
            given = run()
        has_read_means = Traced.reads != self._reads
        while isinstance(given, (Constrained, WithJacobian)):
            if isinstance(given, Constrained):
                self._add_constraints(given)
            given = given.pieces
        self.result.is_named = isinstance(given, Mapping)
        self._add((0,), given)
        entries = self.result.entries.values()
        # A compiled function, for one, may return what it made of them as a plain tensor.
        unseen = set(range(len(self._means))) - {entry.call for entry in entries}
        is_traced = any(entry.is_derived for entry in entries)
        self.result.has_lost_means = has_read_means or bool(unseen and not is_traced)
        return given

    def _plain_means(self, *arguments: Any) -> Tensor:
        self.result.plain_calls.add(len(self._means))
        return group_means(*arguments)

    def _group_means(self, local: GroupSums) -> Tensor:
        index, calls = len(self._means), self.result.calls
        if index < len(self._merged):
            means = _merged_means(self._merged[index], local)
        else:
            means = local.means()
            may_depend = isinstance(local.sums, Traced) or Traced.reads != self._reads
            if self.result.independent == len(calls) and not (calls and may_depend):
                self.result.independent += 1
        self._originals.append(untraced(means).detach())
        means, leaf = traced(means)
        self._means.append(means)
        self._leaves.append(leaf)
        return means

    def _listen(self, samples: GroupSamples, _: Tensor) -> None:
        if len(self._means) > len(self._merged):
            self.result.calls.append(samples)

    def _add_constraints(self, given: Constrained) -> None:
        constraints = self.result.constraints
        for is_equality, side in (False, given.inequalities), (True, given.equalities):
            for part in as_given(side):
                section = len(constraints) + 1
                if isinstance(part, AtMost):
                    constraints.append(Constraint(is_equality, part.objective))
                    self._add((section, INSIDE), part.pieces)
                    self._add((section, LIMIT), as_tensor(part.limit).reshape(()))
                else:
                    constraints.append(Constraint(is_equality))
                    name = "equalities" if is_equality else "inequalities"
                    constraint_vector([_floating(part)], name, torch.zeros(0, device="cpu"))
                    self._add((section,), part)

    def _add(self, path: Path, given: Any) -> None:
        if isinstance(given, Mapping):
            names, _ = named_losses({name: _floating(part) for name, part in given.items()})
            for name in names.tolist():
                self._add((*path, name), given[name].reshape(()))
        elif isinstance(given, (list, tuple)):
            for index, part in enumerate(given):
                self._add((*path, index), part)
        elif isinstance(given, Weighted) and isinstance(given.pieces, Tensor):
            entry = self._entry(given.pieces, may_be_means=False)
            weights = sample_weights(given.weights, entry.values.shape)
            self.result.entries[path] = replace(entry, weights=weights)
        else:
            is_real = isinstance(given, Tensor) and not given.is_complex()
            self.result.entries[path] = self._entry(given if is_real else flatten_result(given)[0])

    def _entry(self, tensor: Tensor, may_be_means: bool = True) -> Entry:
        plain = untraced(tensor).detach()
        values = to_array(plain).copy()
        if not isinstance(tensor, Traced):
            return Entry(values)
        for call, (means, original) in enumerate(zip(self._means, self._originals)):
            # They may have been changed in place.
            if may_be_means and tensor is means and torch.equal(plain, original):
                return Entry(values, call=call)
        derivatives = jacobians(tensor, self._leaves) if self._differentiate else {}
        return Entry(values, is_derived=True, jacobians=derivatives)


def _floating(given: Any) -> Any:
    """For the checks of training, which would refuse booleans and integers."""
    return untraced(given).detach().float() if isinstance(given, Tensor) else given


def _merged_means(table: GroupTable, local: GroupSums) -> Tensor:
    sums = to_tensor(table.means * table.totals, local.sums.detach())
    total = local.with_totals(table.labels, sums, table.totals)
    # The function may go on to differentiate them.
    has_graph = local.sums.requires_grad and np.isin(local.labels, table.labels).all()
    return total.means_through(local, 1) if has_graph else total.means()
