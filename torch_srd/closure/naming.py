"""Finds the calls of `group_means` behind a closure's result."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from torch import Tensor

from ..autodiff.graph import depends_on
from ..pieces.groups import GroupSums
from ..pieces.identity import Identity, Labels
from ..pieces.layout import constraint_parts, flatten_result
from ..pieces.wrappers import Constrained

#: The groups and the result of one call of `group_means`.
Call = tuple[GroupSums, Tensor]


def label_constraints(parts: Sequence[tuple[int, GroupSums | None]]) -> Labels | None:
    """Each part is a tensor of constraints: its size, and the groups behind it if there are any."""
    if all(groups is None for _, groups in parts):
        return None
    names, totals = [], []
    for index, (size, groups) in enumerate(parts):
        labels = np.arange(size) if groups is None else groups.labels
        names.append(labels if len(parts) == 1 else np.char.add(f"{index}:", labels.astype(str)))
        totals.append(groups.counts if groups and groups.weighted else np.ones(size))
    weighted = any(groups and groups.weighted for _, groups in parts)
    return Labels(np.concatenate(names), np.concatenate(totals) if weighted else None)


def identify_constrained(result: Constrained, calls: Sequence[Call]) -> Identity:
    pieces = flatten_result(result.pieces)[0]
    shared = depends_on(pieces, [means for _, means in calls])
    groups = _groups_behind(pieces, calls) if shared else None
    parts = [*constraint_parts(result.inequalities), *constraint_parts(result.equalities)]
    constraints = label_constraints([(part.numel(), _groups_behind(part, calls)) for part in parts])
    return Identity(
        groups.as_labels() if groups else None, constraints, 0 if shared else len(pieces)
    )


def _groups_behind(tensor: Tensor, calls: Sequence[Call]) -> GroupSums | None:
    for groups, means in calls:
        if tensor.ndim and tensor.numel() == len(means) and depends_on(tensor, [means]):
            return groups
    return None
