"""Which group each piece and each constraint stands for, so that batches can be compared."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from torch import Tensor

from .evaluation import Evaluation
from .graph import depends_on
from .groups import GroupSums
from .layout import constraint_parts, flatten_result
from .wrappers import Constrained

#: The groups and the result of one call of `group_means`.
Call = tuple[GroupSums, Tensor]
#: A tensor of constraints: its size, and the groups behind it if there are any.
Part = tuple[int, GroupSums | None]


def name_pieces(evaluation: Evaluation, groups: GroupSums) -> None:
    evaluation.labels, evaluation.masses = groups.labels, groups.masses


def name_constraints(evaluation: Evaluation, parts: Sequence[Part]) -> None:
    """Without any groups, the constraints stay known by their position."""
    if all(groups is None for _, groups in parts):
        return
    labels, masses = [], []
    for index, (size, groups) in enumerate(parts):
        own = np.arange(size) if groups is None else groups.labels
        labels.append(own if len(parts) == 1 else np.char.add(f"{index}:", own.astype(str)))
        masses.append(np.ones(size) if groups is None or groups.masses is None else groups.masses)
    evaluation.constraint_labels = np.concatenate(labels)
    if any(groups is not None and groups.weighted for _, groups in parts):
        evaluation.constraint_masses = np.concatenate(masses)


def name_constrained(evaluation: Evaluation, result: Constrained, calls: Sequence[Call]) -> None:
    own = flatten_result(result.pieces)[0]
    shared = depends_on(own, [means for _, means in calls])
    evaluation.shared_from = 0 if shared else len(own)
    if shared and (groups := _groups_behind(own, calls)):
        name_pieces(evaluation, groups)
    parts = [*constraint_parts(result.inequalities), *constraint_parts(result.equalities)]
    name_constraints(evaluation, [(part.numel(), _groups_behind(part, calls)) for part in parts])


def _groups_behind(tensor: Tensor, calls: Sequence[Call]) -> GroupSums | None:
    for groups, means in calls:
        if tensor.ndim and tensor.numel() == len(means) and depends_on(tensor, [means]):
            return groups
    return None
