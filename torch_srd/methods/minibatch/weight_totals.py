"""How much each batch counts, when its samples have weights.

A weighted mean is divided by its own batch's total weight. So a heavy sample would count too
little, and alone in its batch no more than a light one. To undo that, a batch counts by its total
over the usual one.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ...autodiff.evaluation import Evaluation
from ...objectives.adapter.structure import Structure
from ...records import record
from .labelled import ByLabel, empty_column

# The newest batch's fraction of a usual total. A short memory would bring the bias back.
_NEWEST = 0.005


@record("weight_totals", "labels usual visits")
@dataclass(frozen=True)
class WeightTotals(ByLabel):
    usual: np.ndarray = empty_column()
    visits: np.ndarray = empty_column()


def relative_totals(
    evaluation: Evaluation, objective: Structure, old: WeightTotals | None
) -> tuple[np.ndarray | None, WeightTotals | None]:
    """Return a factor for each piece, unless nothing has weights, and the state for the next."""
    found = list(_totals(evaluation, objective))
    if not found:
        return None, old
    pieces, names, totals = zip(*found)
    new, place = (old or WeightTotals(np.zeros(0))).including(np.array(names))
    new.visits[place] += 1
    new.usual[place] += np.maximum(_NEWEST, 1 / new.visits[place]) * (totals - new.usual[place])
    factors = np.ones(len(evaluation.values))
    for index, factor in zip(pieces, totals / new.usual[place]):
        factors[index] = factor
    return factors, new


def _totals(
    evaluation: Evaluation, objective: Structure
) -> Iterator[tuple[int | slice, str, float]]:
    identity, layout = evaluation.identity, evaluation.layout
    sides = ("group", 0, identity.pieces), ("limit", evaluation.piece_count, identity.constraints)
    for kind, first, labels in sides:
        if labels is not None and labels.weight_totals is not None:
            for offset, (name, total) in enumerate(
                zip(labels.names.tolist(), labels.weight_totals)
            ):
                yield first + offset, f"{kind} {name}", total
    if identity.pieces is None and layout.is_weighted:
        for index, block in enumerate(objective.sample_terms):
            yield block, f"term {index}", layout.sample_weights[block].sum()
