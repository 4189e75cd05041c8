"""Turns a run of like terms in a sum into one term."""

from __future__ import annotations

import itertools
from collections.abc import Sequence

import numpy as np

from .base import Objective
from .extremes import Max
from .norm import L2, RowNorms
from .separable import L1, Combination, Hinge, Mean
from .sum_of_max import RowMaxima

# A few terms cost little, and on their own they suit more of the methods.
_FEW_TERMS = 3
_KINDS: dict[type, type] = {L2: RowNorms, Max: RowMaxima, Mean: Combination}
_KINDS |= {kind: kind for kind in (RowNorms, RowMaxima, Combination, L1, Hinge)}
#: A bound objective, and its number of pieces.
Term = tuple[Objective, int]


def batched(terms: Sequence[Term]) -> list[Term]:
    result: list[Term] = []
    for kind, group in itertools.groupby(terms, lambda term: _KINDS.get(type(term[0]))):
        run = list(group)
        if kind is None or len(run) <= _FEW_TERMS:
            result += run
        else:
            result.append((_joined(kind, run), sum(size for _, size in run)))
    return result


def _joined(kind: type, run: Sequence[Term]) -> Objective:
    if kind is Combination:
        return Combination(np.concatenate([t._maximiser_of(np.zeros(size)) for t, size in run]))
    if kind in (L1, Hinge):
        return run[0][0]
    rows = [getattr(term, "starts_row", np.arange(size) == 0) for term, size in run]
    return kind(np.concatenate(rows))
