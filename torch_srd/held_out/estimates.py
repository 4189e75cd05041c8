"""The merged entries of a result as numbers with standard errors."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..closure.results import label_constraints
from ..objectives.base import Objective, takes_level
from ..pieces.groups import GroupSums
from ..pieces.wrappers import Weighted
from ..tensors import as_tensor
from .batch_result import INSIDE, LIMIT, Constraint, Entry, Path
from .group_table import GroupTable, fewest_rows, standard_error


@dataclass(frozen=True)
class Estimates:
    labels: np.ndarray
    values: np.ndarray
    #: Standard errors, NaN where unknown.
    errors: np.ndarray
    #: The fewest rows of any group that each depends on, 0 if unknown.
    counts: np.ndarray


def under(entries: Mapping[Path, Entry], *start: Any) -> dict[Path, Entry]:
    """Return the entries whose paths start so, by the rest of their paths."""
    return {path[len(start) :]: e for path, e in entries.items() if path[: len(start)] == start}


def calls_behind(entry: Entry) -> list[int]:
    return list(entry.jacobians) if entry.call is None else [entry.call]


def groups_behind(entry: Entry, tables: Sequence[GroupTable]) -> list[int]:
    """Return those calls that are the user's own."""
    return [call for call in calls_behind(entry) if not tables[call].is_plain]


def holds_samples(entry: Entry) -> bool:
    return entry.call is None and not entry.is_derived and entry.values.size > 1


def samples_of(entry: Entry) -> tuple[np.ndarray, np.ndarray]:
    """Return the numbers that have weight, and their weights."""
    values = entry.values.ravel()
    weights = np.ones(len(values)) if entry.weights is None else entry.weights
    return values[weights > 0], weights[weights > 0]


def entry_estimates(entry: Entry, tables: Sequence[GroupTable]) -> Estimates:
    """Return each number of an entry, labelled by its position."""
    values = entry.values.ravel()
    errors, counts = np.full(len(values), math.nan), np.zeros(len(values), np.int64)
    if entry.call is not None:
        errors, counts = tables[entry.call].errors, tables[entry.call].counts
    elif entry.jacobians:
        for row in range(len(values)):
            gradients = {call: jacobian[row] for call, jacobian in entry.jacobians.items()}
            errors[row] = standard_error(tables, gradients)
            counts[row] = fewest_rows(tables, gradients)
    return Estimates(np.arange(len(values)), values, errors, counts)


def objective_value(objective: Objective, entries: Mapping[Path, Entry]) -> float:
    return float(objective(_as_result(entries, [as_tensor(e.values) for e in entries.values()])))


def objective_estimate(
    objective: Objective,
    entries: Mapping[Path, Entry],
    tables: Sequence[GroupTable],
    limit: Entry | None = None,
) -> Estimates:
    """Return the objective of the entries, less any limit, as one number."""
    with torch.inference_mode(False), torch.enable_grad():
        leaves = [as_tensor(entry.values).requires_grad_() for entry in entries.values()]
        value = objective(_as_result(entries, leaves))
        slopes = [each.numpy().ravel() for each in torch.autograd.grad(value, leaves)]
    pairs = [*zip(entries.values(), slopes), *([(limit, -np.ones(1))] if limit else [])]
    gradients: dict[int, np.ndarray] = {}
    for entry, slope in pairs:
        for call in calls_behind(entry):
            gradient = slope @ entry.jacobians[call] if entry.call is None else slope
            gradients[call] = gradients.get(call, 0.0) + gradient
    error, count = standard_error(tables, gradients), fewest_rows(tables, gradients)
    if not all(map(calls_behind, entries.values())):
        # A norm's pieces are no sample of rows: they may be the parameters themselves.
        is_risk = len(entries) == 1 and holds_samples(pairs[0][0]) and takes_level(objective)
        is_risk = is_risk and not gradients
        error, count = _risk_error(*pairs[0]) if is_risk else (math.nan, 0)
    excess = value.item() - (limit.values.item() if limit else 0.0)
    return Estimates(np.arange(1), np.array([excess]), np.array([error]), np.array([count]))


def constraint_estimates(
    constraints: Sequence[Constraint], entries: Mapping[Path, Entry], tables: Sequence[GroupTable]
) -> tuple[Estimates, np.ndarray]:
    """Return the constraints under the names that a step gives them, and which are equalities."""
    parts, groups = [], []
    for section, constraint in enumerate(constraints, start=1):
        if constraint.objective is None:
            entry = entries[section,]
            parts.append(entry_estimates(entry, tables))
            calls = groups_behind(entry, tables) if entry.values.ndim else []
        else:
            inside, limit = under(entries, section, INSIDE), entries[section, LIMIT]
            parts.append(objective_estimate(constraint.objective, inside, tables, limit))
            calls = sorted(c for e in (*inside.values(), limit) for c in groups_behind(e, tables))
        size = len(parts[-1].values)
        alike = (_as_sums(tables[call]) for call in calls if len(tables[call].labels) == size)
        groups.append((size, next(alike, None)))
    sizes, labels = [size for size, _ in groups], label_constraints(groups)
    names = np.arange(sum(sizes)) if labels is None else labels.names
    return joined_estimates(names, parts), np.repeat([c.is_equality for c in constraints], sizes)


def joined_estimates(labels: np.ndarray, parts: Sequence[Estimates]) -> Estimates:
    return Estimates(
        labels,
        np.concatenate([part.values for part in parts]),
        np.concatenate([part.errors for part in parts]),
        np.concatenate([part.counts for part in parts]),
    )


def _risk_error(entry: Entry, slopes: np.ndarray) -> tuple[float, int]:
    """A risk's influence function has the slope dq/dp, where q are the risk's own weights."""
    values, weights = samples_of(entry)
    if len(values) < 2 or not np.isfinite(values).all():
        return math.nan, len(values)
    slopes = slopes if entry.weights is None else slopes[entry.weights > 0]
    order = values.argsort()
    values, slopes, probabilities = values[order], slopes[order], weights[order] / weights.sum()
    influences = np.cumsum(slopes / probabilities * np.diff(values, prepend=values[0]))
    errors = probabilities * (influences - probabilities @ influences)
    return math.sqrt(errors @ errors * len(values) / (len(values) - 1)), len(values)


def _as_result(entries: Mapping[Path, Entry], tensors: Sequence[Tensor]) -> Any:
    """Return what a closure would, with these tensors in the entries' places."""
    pieces = {
        path: tensor if e.weights is None else Weighted(tensor, e.weights.reshape(tensor.shape))
        for (path, e), tensor in zip(entries.items(), tensors)
    }
    return _nested(pieces)


def _nested(pieces: Mapping[Path, Any]) -> Any:
    if () in pieces:
        return pieces[()]
    heads: dict[Any, dict[Path, Any]] = {}
    for path, each in pieces.items():
        heads.setdefault(path[0], {})[path[1:]] = each
    return [_nested(each) for each in heads.values()]


def _as_sums(table: GroupTable) -> GroupSums:
    sums = torch.from_numpy(table.means * table.totals)
    return GroupSums(table.labels, sums, table.totals, sums.dtype, weighted=False)
