"""How much each batch counts, when its samples have weights.

A weighted mean is divided by its own batch's total weight, or mass. So a heavy sample would count
too little, and alone in its batch no more than a light one. To undo that, a batch counts by its
mass over the usual one.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...pieces.labels import extended
from ...problem.point import Point
from ...records import record

# The newest batch's share in a usual mass.
_NEWEST = 0.005


@record("masses", "labels table")
@dataclass(frozen=True)
class Masses:
    labels: np.ndarray
    #: Rows: the usual mass, and the visits.
    table: np.ndarray


def relative_masses(point: Point, old: Masses | None) -> tuple[np.ndarray | None, Masses | None]:
    """Return a factor for each piece, unless nothing has weights, and the state for the next."""
    evaluation, owners = point.evaluation, np.full(len(point.values), -1)
    names: list[str] = []
    masses: list[float] = []
    for kind, first, named in (
        ("group", 0, evaluation.identity.pieces),
        ("limit", evaluation.piece_count, evaluation.identity.constraints),
    ):
        if named is not None and (totals := named.weight_totals) is not None:
            owners[first : first + len(totals)] = len(names) + np.arange(len(totals))
            names += [f"{kind} {label}" for label in named.names.tolist()]
            masses += totals.tolist()
    if evaluation.identity.pieces is None and evaluation.layout.metadata_bytes is not None:
        for index, block in enumerate(point.objective.sample_terms):
            owners[block] = len(names)
            names.append(f"term {index}")
            masses.append(evaluation.layout.piece_metadata[block, 0].sum())
    if not names:
        return None, old
    labels, place, table = extended((old.labels, old.table) if old else None, np.array(names), 2)
    usual, visits = table[:, place]
    visits += 1
    usual += np.maximum(_NEWEST, 1 / visits) * (masses - usual)
    table[:, place] = usual, visits
    return np.append(masses / usual, 1.0)[owners], Masses(labels, table)
